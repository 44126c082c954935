import { createRequire } from "node:module";

// The linters are installed under .tools, by lint-page.
const installed = createRequire(new URL("../.tools/node/", import.meta.url));

export default [installed("@eslint/js").configs.recommended, { languageOptions: { globals: installed("globals").browser } }];
