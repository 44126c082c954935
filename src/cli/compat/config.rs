//! Translates the variables that say where the config is: in a folder, or on an xDS server.

use std::path::{Path, PathBuf};

use super::Translator;
use crate::source::FileSelection;

impl Translator<'_> {
    pub(super) fn config(&mut self) {
        let kind = self.get("CONFIG_TYPE").unwrap_or("FILE");
        if kind.eq_ignore_ascii_case("FILE") {
            return self.folder();
        }
        self.out.is_drop_in = true;
        if !kind.eq_ignore_ascii_case("GRPC_XDS_SOTW") {
            return self.refuse(
                "config",
                format!("CONFIG_TYPE must be FILE or GRPC_XDS_SOTW, not {kind:?}"),
            );
        }
        self.set("xds", self.get("CONFIG_GRPC_XDS_SERVER_URL").unwrap_or("localhost:18000"));
        if self.is_on("CONFIG_GRPC_XDS_SERVER_USE_TLS", "xds-tls") {
            self.set("xds-tls", "true");
        }
        let metadata =
            self.items("CONFIG_GRPC_XDS_NODE_METADATA").filter(|item| item.contains('='));
        for item in metadata {
            self.add("xds-node-metadata", item);
        }
    }

    fn folder(&mut self) {
        let parts = [
            ("RUNTIME_ROOT", "/srv/runtime_data/current"),
            ("RUNTIME_SUBDIRECTORY", ""),
            ("RUNTIME_APPDIRECTORY", "config"),
        ];
        let names = parts.iter().map(|(name, _)| *name);
        self.out.is_drop_in |= names
            .chain(["RUNTIME_WATCH_ROOT", "RUNTIME_IGNOREDOTFILES"])
            .any(|name| self.get(name).is_some());
        if !self.out.is_drop_in {
            return;
        }
        // The parts are joined as Go joins them: a leading slash does not start the path anew.
        let path: PathBuf =
            parts.map(|(name, default)| self.get(name).unwrap_or(default)).join("/").into();
        self.set("config", path.components().collect::<PathBuf>().to_string_lossy());
        let dot_files = self.get("RUNTIME_IGNOREDOTFILES").and_then(super::boolean) != Some(true);
        // When it watches the root, envoyproxy/ratelimit reads each path in the subdirectory that
        // starts with the folder's name and then a dot or a slash. That cannot hold for a name such
        // as `a/b` or `.`.
        let name = self.get("RUNTIME_APPDIRECTORY").unwrap_or("config");
        let siblings = self.get("RUNTIME_WATCH_ROOT").and_then(super::boolean) != Some(false)
            && Path::new(name).file_name().is_some_and(|last| last == name);
        self.out.compat_settings.file_selection = FileSelection::EveryFile { dot_files, siblings };
    }
}
