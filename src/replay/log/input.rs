//! The facts about a request that rules may need and that a log may hold.

use std::fmt;
use std::str::FromStr;

/// One fact about a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    Time,
    /// The request's duration, in milliseconds.
    Duration,
    Address,
    /// The value that any `hitsAddend` format would give.
    Cost,
    /// The names of request and response headers are in lower case.
    Header(String),
    ResponseHeader(String),
    /// A namespace and the keys inside it, joined by colons.
    Metadata(String),
    RouteMetadata(String),
    SourceCluster,
    DestinationCluster,
}

/// An input's index among the [`Inputs`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(u8);

/// A set of slots, with one bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct InputSet(u128);

/// The inputs that a replay reads. The rest of a line is skipped.
pub struct Inputs {
    all: Vec<Input>,
    // The text formats have fixed columns for these inputs. Each has a slot only if a rule reads
    // it.
    pub(super) user_agent: Option<Slot>,
    pub(super) referer: Option<Slot>,
    pub(super) request_id: Option<Slot>,
    pub(super) authority: Option<Slot>,
    pub(super) cluster: Option<Slot>,
}

/// A JSON field, and the input that it holds.
#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    pub input: Input,
}

impl Input {
    pub fn header(name: &str) -> Self {
        match name.to_ascii_lowercase() {
            name if name == "host" => Self::Header(":authority".into()),
            name => Self::Header(name),
        }
    }

    /// Returns the input's name as `--field` takes it.
    pub fn spelling(&self) -> String {
        match self {
            Self::Time => "time".into(),
            Self::Duration => "duration".into(),
            Self::Address => "address".into(),
            Self::Cost => "cost".into(),
            Self::Header(name) => format!("header:{name}"),
            Self::ResponseHeader(name) => format!("response-header:{name}"),
            Self::Metadata(path) => format!("metadata:{path}"),
            Self::RouteMetadata(path) => format!("route-metadata:{path}"),
            Self::SourceCluster => "source-cluster".into(),
            Self::DestinationCluster => "destination-cluster".into(),
        }
    }
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address => f.write_str("the client's address"),
            Self::Duration => f.write_str("the duration, which says when a lease ends"),
            Self::Header(name) => write!(f, "the header {name}"),
            Self::ResponseHeader(name) => write!(f, "the response header {name}"),
            Self::Metadata(path) | Self::RouteMetadata(path) => write!(f, "the metadata {path}"),
            _ => write!(f, "the {}", self.spelling().replace('-', " ")),
        }
    }
}

impl FromStr for Field {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "expected FIELD=TARGET, where TARGET is header:NAME, response-header:NAME, \
             metadata:NAMESPACE:KEY, route-metadata:NAMESPACE:KEY, cost, time, duration, address, method, path, \
             source-cluster or destination-cluster";
        let (name, target) =
            text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or(FORM)?;
        let input = match target.split_once(':').unwrap_or((target, "")) {
            ("time", "") => Input::Time,
            ("duration", "") => Input::Duration,
            ("address", "") => Input::Address,
            ("cost", "") => Input::Cost,
            ("method", "") => Input::header(":method"),
            ("path", "") => Input::header(":path"),
            ("source-cluster", "") => Input::SourceCluster,
            ("destination-cluster", "") => Input::DestinationCluster,
            (_, "") => return Err(FORM),
            ("header", name) => Input::header(name),
            ("response-header", name) => Input::ResponseHeader(name.to_ascii_lowercase()),
            ("metadata", path) => Input::Metadata(path.into()),
            ("route-metadata", path) => Input::RouteMetadata(path.into()),
            _ => return Err(FORM),
        };
        Ok(Self { name: name.into(), input })
    }
}

impl Slot {
    pub const TIME: Self = Self(0);
    pub const DURATION: Self = Self(1);
    pub const ADDRESS: Self = Self(2);
    pub const METHOD: Self = Self(4);
    pub const PATH: Self = Self(5);
    pub const FORWARDED_FOR: Self = Self(6);
}

impl Default for Inputs {
    /// Starts with the inputs that [`Slot`]'s constants refer to, in the same order.
    fn default() -> Self {
        let mut all = vec![Input::Time, Input::Duration, Input::Address, Input::Cost];
        all.extend([":method", ":path", "x-forwarded-for"].map(Input::header));
        let [user_agent, referer, request_id, authority, cluster] = [None; 5];
        Self { all, user_agent, referer, request_id, authority, cluster }
    }
}

impl Inputs {
    const MAX: usize = u128::BITS as usize;

    pub fn add(&mut self, input: Input) -> Result<Slot, String> {
        if let Some(slot) = self.find(&input) {
            return Ok(slot);
        }
        if self.all.len() == Self::MAX {
            return Err(format!(
                "the actions read more than {} different headers and metadata keys; replay fewer files at once",
                Self::MAX - Self::default().all.len()
            ));
        }
        let slot = Slot(self.all.len() as u8);
        match &input {
            Input::Header(name) if name == "user-agent" => self.user_agent = Some(slot),
            Input::Header(name) if name == "referer" => self.referer = Some(slot),
            Input::Header(name) if name == "x-request-id" => self.request_id = Some(slot),
            Input::Header(name) if name == ":authority" => self.authority = Some(slot),
            Input::DestinationCluster => self.cluster = Some(slot),
            _ => {}
        }
        self.all.push(input);
        Ok(slot)
    }

    pub fn find(&self, input: &Input) -> Option<Slot> {
        self.iter().find(|(_, known)| *known == input).map(|(slot, _)| slot)
    }

    pub fn get(&self, slot: Slot) -> &Input {
        &self.all[usize::from(slot.0)]
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Input)> {
        self.all.iter().enumerate().map(|(index, input)| (Slot(index as u8), input))
    }
}

impl InputSet {
    pub fn insert(&mut self, slot: Slot) {
        self.0 |= 1 << slot.0;
    }

    pub fn remove(&mut self, slot: Slot) {
        self.0 &= !(1 << slot.0);
    }

    pub fn has(self, slot: Slot) -> bool {
        self.0 & 1 << slot.0 != 0
    }

    pub fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
