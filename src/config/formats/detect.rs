//! Tells a document's format from its content.

use std::sync::LazyLock;

use regex::Regex;

use super::{envoy, foreign, mesh, solo, test, throttling};
use crate::config::diagnostics::{closest, message, quote};
use crate::config::document::Id;
use crate::config::envoy_config::is_envoy_config;
use crate::config::fields::Problem;
use crate::config::yaml::{Value, YamlNode, text};

const RESOURCE_KINDS: [&str; 2] = ["RateLimitConfig", "RateLimitServerConfig"];

/// The format of one document.
pub enum Format<'a> {
    /// One of Solo's resources, with its kind.
    Resource(&'static str),
    Settings,
    ClientConfig,
    MeshPolicy,
    /// A ConfigMap, with its `data`.
    ConfigMap(&'a YamlNode),
    /// Another program's rate limit settings, with their kind if they have one, and a note.
    Foreign(Option<&'a str>, &'static str),
    Envoy,
    Throttling,
    Test,
    List(&'a [YamlNode]),
    /// An empty document, or a Kubernetes kind that has nothing to do with Weir.
    Skipped,
    Unknown(Problem<'a>),
}

impl<'a> Format<'a> {
    pub fn of(root: &'a YamlNode) -> Self {
        match &root.value {
            Value::Null => return Self::Skipped,
            Value::List(items)
                if items
                    .iter()
                    .any(|item| !matches!(Self::of(item), Self::Unknown(_) | Self::Skipped)) =>
            {
                return Self::List(items);
            }
            Value::Map(fields) => {
                // Going by the first `kind` would skip the limits that were pasted after a Service.
                if let Some((_, second)) = fields.iter().filter(|(key, _)| &**key == "kind").nth(1)
                {
                    return Self::Unknown(second.problem("it is given twice; is a `---` missing?"));
                }
            }
            _ => {}
        }
        if test::is_meant(root) {
            return Self::Test;
        }
        if let Some(kind) = root.peek_text("kind") {
            return Self::of_kind(root, kind);
        }
        if let Some(kind) = root.peek("policy").and_then(|policy| policy.peek_text("type")) {
            if kind.eq_ignore_ascii_case(throttling::TYPE) {
                return Self::Throttling;
            }
            let kind = quote::keyword(kind, [throttling::TYPE]);
            return Self::Unknown(root.problem(message!(
                "policy type {} is not `{}`",
                kind,
                throttling::TYPE
            )));
        }
        if root.peek("domain").is_some() || root.peek("descriptors").is_some() {
            return Self::Envoy;
        }
        if let Some(note) = foreign::note_on_file(root) {
            return Self::Foreign(None, note);
        }
        if is_envoy_config(root) {
            return Self::Unknown(root.problem(
                "this is Envoy's config, which holds no rules; `check`, `explain`, `replay` and `test` take it with --envoy-config",
            ));
        }
        Self::Unknown(
            root.problem(
                "a document of no known format: it has no `kind`, `domain` or `policy.type`",
            ),
        )
    }

    fn of_kind(root: &'a YamlNode, kind: &'a str) -> Self {
        if let Some(kind) =
            RESOURCE_KINDS.into_iter().find(|known| known.eq_ignore_ascii_case(kind))
        {
            return Self::Resource(kind);
        }
        if kind.eq_ignore_ascii_case("Settings") {
            return if solo::has_settings(root) { Self::Settings } else { Self::Skipped };
        }
        // A typo in this kind must not drop the limits inside.
        if let Some(data) = root.peek("data")
            && (!kind.is_ascii() || closest(kind, ["ConfigMap"]).is_some())
        {
            return Self::ConfigMap(data);
        }
        match kind {
            mesh::CLIENT_CONFIG => return Self::ClientConfig,
            // Kuadrant has a kind of this name too.
            mesh::POLICY if root.peek("spec").is_some_and(|spec| spec.peek("config").is_some()) => {
                return Self::MeshPolicy;
            }
            _ => {}
        }
        let is_known_list = kind.to_ascii_lowercase().strip_suffix("list").is_some_and(|of| {
            RESOURCE_KINDS
                .iter()
                .chain(&["Settings", "ConfigMap", mesh::CLIENT_CONFIG, mesh::POLICY, ""])
                .any(|known| known.eq_ignore_ascii_case(of))
        });
        if let Some(items) = root.peek("items").filter(|_| is_known_list) {
            return match &items.value {
                Value::Null => Self::Skipped,
                _ => items.list().map_or_else(Self::Unknown, Self::List),
            };
        }
        // Skipping a misspelt kind would drop its limits without a word.
        let has_rules = root.peek("spec").and_then(|spec| spec.peek("raw")).is_some();
        let mut meant = closest(kind, RESOURCE_KINDS);
        if !kind.is_ascii() {
            meant.get_or_insert(RESOURCE_KINDS[0]);
        }
        if has_rules && let Some(meant) = meant {
            let cause = message!(
                "unknown kind {}; did you mean `{}`?",
                quote::keyword(kind, RESOURCE_KINDS),
                meant
            );
            return Self::Unknown(root.peek("kind").unwrap_or(root).problem(cause));
        }
        foreign::note(root, kind).map_or(Self::Skipped, |note| Self::Foreign(Some(kind), note))
    }

    /// Returns the kind that reports show.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Resource(kind) => kind,
            Self::Settings => "Settings",
            Self::ClientConfig => mesh::CLIENT_CONFIG,
            Self::MeshPolicy => mesh::POLICY,
            Self::Envoy => "EnvoyRateLimit",
            Self::Throttling => "ThrottlingPolicy",
            Self::Test => test::KIND,
            Self::List(_)
            | Self::ConfigMap(_)
            | Self::Foreign(..)
            | Self::Skipped
            | Self::Unknown(_) => "",
        }
    }

    /// Returns the document's id, unless it is too broken to have one.
    pub fn identify(&self, root: &YamlNode) -> Option<Id> {
        match self {
            Self::Resource(_) => solo::name(root)
                .map(|(namespace, name)| Id::Resource(namespace.into(), name.into())),
            Self::Settings | Self::ClientConfig | Self::MeshPolicy => {
                let (namespace, name) = solo::name(root).unwrap_or(("default", "default"));
                Some(Id::OfKind(self.kind(), namespace.into(), name.into()))
            }
            Self::Throttling => {
                Some(Id::Resource("default".into(), root.peek("policy")?.peek_text("name")?.into()))
            }
            Self::Envoy => Some(envoy::id(root)),
            Self::Test
            | Self::List(_)
            | Self::ConfigMap(_)
            | Self::Foreign(..)
            | Self::Skipped
            | Self::Unknown(_) => None,
        }
    }
}

/// Whether text with no telling name is worth reading. A `domain` alone is not enough: other
/// programs' files have one.
pub fn looks_like_config(bytes: &[u8]) -> bool {
    static SIGNS: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let field = |names| format!(r#"(^ *|[{{,] *)["']?({names})["']? *:"#);
        let (domain, rules) =
            (field("domain"), field("descriptors?|requests_per_unit|requestsPerUnit"));
        let only_weirs = r#"^descriptors:.*requests_?[pP]er_?[uU]nit|^kind: *["']?RateLimit|"kind" *: *"RateLimit|policy-api-based"#;
        Regex::new(&format!("(?ms){domain}.*{rules}|{rules}.*{domain}|{only_weirs}")).ok()
    });
    let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
    SIGNS.as_ref().is_some_and(|signs| signs.is_match(&text))
}
