//! Tells a document's format from its content.

use super::node::{Node, Value};
use super::problem::{Problem, closest, quoted};
use super::{foreign, mesh, solo, throttling};

const RESOURCE_KINDS: [&str; 2] = ["RateLimitConfig", "RateLimitServerConfig"];

pub enum Format<'a> {
    /// By its kind.
    Resource(&'static str),
    Settings,
    ClientConfig,
    MeshPolicy,
    /// With its `data`.
    ConfigMap(&'a Node),
    /// Somebody else's rate limit settings: their kind if they have one, and what to say of them.
    Foreign(Option<&'a str>, &'static str),
    Envoy,
    Throttling,
    List(&'a [Node]),
    /// Empty, or a Kubernetes kind that is somebody else's.
    Skipped,
    Unknown(Problem<'a>),
}

impl<'a> Format<'a> {
    pub fn of(root: &'a Node) -> Self {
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
                // Going by the first would skip the limits that were pasted after a Service.
                if let Some((_, second)) = fields.iter().filter(|(key, _)| &**key == "kind").nth(1)
                {
                    return Self::Unknown(second.problem("it is given twice; is a `---` missing?"));
                }
            }
            _ => {}
        }
        if let Some(kind) = root.peek_text("kind") {
            return Self::of_kind(root, kind);
        }
        if let Some(kind) = root.peek("policy").and_then(|policy| policy.peek_text("type")) {
            return match kind.eq_ignore_ascii_case(throttling::TYPE) {
                true => Self::Throttling,
                false => Self::Unknown(root.problem(format!(
                    "policy type {} is not `{}`",
                    quoted(kind),
                    throttling::TYPE
                ))),
            };
        }
        if root.peek("domain").is_some() || root.peek("descriptors").is_some() {
            return Self::Envoy;
        }
        if let Some(note) = foreign::note_on_file(root) {
            return Self::Foreign(None, note);
        }
        Self::Unknown(
            root.problem(
                "a document of no known format: it has no `kind`, `domain` or `policy.type`",
            ),
        )
    }

    fn of_kind(root: &'a Node, kind: &'a str) -> Self {
        if let Some(kind) =
            RESOURCE_KINDS.into_iter().find(|known| known.eq_ignore_ascii_case(kind))
        {
            return Self::Resource(kind);
        }
        if kind.eq_ignore_ascii_case("Settings") {
            return if solo::has_settings(root) { Self::Settings } else { Self::Skipped };
        }
        // A slip in this kind must not drop the limits inside.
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
        let is_our_list = kind.to_ascii_lowercase().strip_suffix("list").is_some_and(|of| {
            RESOURCE_KINDS
                .iter()
                .chain(&["Settings", "ConfigMap", mesh::CLIENT_CONFIG, mesh::POLICY, ""])
                .any(|ours| ours.eq_ignore_ascii_case(of))
        });
        if let Some(items) = root.peek("items").filter(|_| is_our_list) {
            return match &items.value {
                Value::Null => Self::Skipped,
                _ => items.list().map_or_else(Self::Unknown, Self::List),
            };
        }
        // Skipping a misspelt kind would drop its limits without a word.
        let has_rules = root.peek("spec").and_then(|spec| spec.peek("raw")).is_some();
        let slip =
            closest(kind, RESOURCE_KINDS).or(Some(RESOURCE_KINDS[0]).filter(|_| !kind.is_ascii()));
        match slip.filter(|_| has_rules) {
            Some(known) => {
                let node = root.peek("kind").unwrap_or(root);
                Self::Unknown(
                    node.problem(format!("unknown kind {}; did you mean `{known}`?", quoted(kind))),
                )
            }
            None => foreign::note(root, kind)
                .map_or(Self::Skipped, |note| Self::Foreign(Some(kind), note)),
        }
    }

    /// The kind that reports show.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Resource(kind) => kind,
            Self::Settings => "Settings",
            Self::ClientConfig => mesh::CLIENT_CONFIG,
            Self::MeshPolicy => mesh::POLICY,
            Self::Envoy => "EnvoyRateLimit",
            Self::Throttling => "ThrottlingPolicy",
            Self::List(_)
            | Self::ConfigMap(_)
            | Self::Foreign(..)
            | Self::Skipped
            | Self::Unknown(_) => "",
        }
    }
}
