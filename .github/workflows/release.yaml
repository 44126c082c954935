# The images are pushed only if the repository's variable IMAGE is set, to HOST/PATH. The login is
# the variable REGISTRY_USER and the secret REGISTRY_PASSWORD.
name: Release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
defaults:
  run: { shell: bash }
jobs:
  build:
    strategy:
      matrix:
        # Each on its own kind of machine, since an emulated compile is too slow.
        include:
          - { arch: amd64, runner: ubuntu-24.04 }
          - { arch: arm64, runner: ubuntu-24.04-arm }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v5
        with: { persist-credentials: false }
      - run: docker build -f deploy/Dockerfile -t "weir:${GITHUB_REF_NAME#v}-$ARCH" .
      - name: Check the version, and pack the image and its binary
        run: |
          version=${GITHUB_REF_NAME#v}
          image=weir:$version-$ARCH
          diff <(echo "weir $version") <(docker run --rm "$image" weir --version)
          docker cp "$(docker create "$image"):/usr/local/bin/weir" weir
          mkdir dist
          tar -czf "dist/weir-$version-linux-$ARCH.tar.gz" weir LICENSE
          docker save "$image" | gzip >"dist/weir-$version-image-$ARCH.tar.gz"
      - uses: actions/upload-artifact@v6
        with:
          name: ${{ matrix.arch }}
          path: dist
  publish:
    needs: build
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v7
        with: { path: dist, merge-multiple: true }
      - name: Push one image for both architectures
        if: vars.IMAGE != ''
        env:
          IMAGE: ${{ vars.IMAGE }}
          REGISTRY_USER: ${{ vars.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          version=${GITHUB_REF_NAME#v}
          docker login "${IMAGE%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          for arch in amd64 arm64; do
            docker load --input "dist/weir-$version-image-$arch.tar.gz"
            docker tag "weir:$version-$arch" "$IMAGE:$version-$arch"
            docker push "$IMAGE:$version-$arch"
          done
          docker buildx imagetools create --tag "$IMAGE:$version" "$IMAGE:$version-amd64" "$IMAGE:$version-arm64"
      - name: Attach the binaries and the images to a release
        working-directory: dist
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum -- *.tar.gz >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes -- *
