//! Numbers the inputs that a replay reads, so that a set of them is a few bits.

use std::array;
use std::str::FromStr;

use crate::envoy::Input;

/// An input's index among the [`Inputs`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub(super) u8);

/// A set of slots, with one bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct InputSet([u64; 3]);

/// The inputs that a replay reads. The rest of a line is skipped.
pub struct Inputs {
    all: Vec<Input>,
    /// How `weir envoy`'s log spells each of them.
    spellings: Vec<String>,
    // The text formats have fixed columns for these inputs. Each has a slot only if a rule reads
    // it.
    pub(super) user_agent: Option<Slot>,
    pub(super) referer: Option<Slot>,
    pub(super) request_id: Option<Slot>,
    pub authority: Option<Slot>,
}

/// A JSON field, and the input that it holds.
#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    pub input: Input,
}

impl FromStr for Field {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "expected FIELD=TARGET, where TARGET is header:NAME, response-header:NAME, \
             metadata:NAMESPACE:KEY, route-metadata:NAMESPACE:KEY, cost, time, duration, address, method, path, \
             query, status, flags, upstream, local-address, source-cluster or destination-cluster";
        let (name, target) =
            text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or(FORM)?;
        Ok(Self { name: name.into(), input: target.parse().map_err(|()| FORM)? })
    }
}

impl Slot {
    pub const TIME: Self = Self(0);
    pub const DURATION: Self = Self(1);
    pub const ADDRESS: Self = Self(2);
    pub const COST: Self = Self(3);
    pub const CLUSTER: Self = Self(4);
    pub const QUERY: Self = Self(5);
    pub const STATUS: Self = Self(6);
    pub const FLAGS: Self = Self(7);
    pub const UPSTREAM: Self = Self(8);
    pub const LOCAL_ADDRESS: Self = Self(9);
    pub const METHOD: Self = Self(10);
    pub const PATH: Self = Self(11);
    pub const FORWARDED_FOR: Self = Self(12);
}

impl Default for Inputs {
    /// Starts with the inputs that [`Slot`]'s constants refer to, in the same order.
    fn default() -> Self {
        let mut all = vec![Input::Time, Input::Duration, Input::Address, Input::Cost];
        all.extend([Input::DestinationCluster, Input::Query, Input::Status, Input::Flags]);
        all.extend([Input::Upstream, Input::LocalAddress]);
        all.extend([":method", ":path", "x-forwarded-for"].map(Input::header));
        let [user_agent, referer, request_id, authority] = [None; 4];
        let spellings = all.iter().map(Input::spelling).collect();
        Self { all, spellings, user_agent, referer, request_id, authority }
    }
}

impl Inputs {
    const MAX: usize = size_of::<InputSet>() * 8;

    pub fn add(&mut self, input: Input) -> Result<Slot, String> {
        if let Some(slot) = self.find(&input) {
            return Ok(slot);
        }
        if self.all.len() == Self::MAX {
            return Err(format!(
                "the actions read more than {} different headers and metadata keys; use fewer files at once, or --listener",
                Self::MAX - Self::default().all.len()
            ));
        }
        let slot = Slot(self.all.len() as u8);
        match &input {
            Input::Header(name) if name == "user-agent" => self.user_agent = Some(slot),
            Input::Header(name) if name == "referer" => self.referer = Some(slot),
            Input::Header(name) if name == "x-request-id" => self.request_id = Some(slot),
            Input::Header(name) if name == ":authority" => self.authority = Some(slot),
            _ => {}
        }
        self.spellings.push(input.spelling());
        self.all.push(input);
        Ok(slot)
    }

    pub fn find(&self, input: &Input) -> Option<Slot> {
        self.iter().find(|(_, known)| *known == input).map(|(slot, _)| slot)
    }

    pub fn find_header(&self, name: &str) -> Option<Slot> {
        let is_it = |input: &Input| matches!(input, Input::Header(known) if known == name);
        self.iter().find(|(_, input)| is_it(input)).map(|(slot, _)| slot)
    }

    pub(super) fn find_spelling(&self, spelling: &str) -> Option<Slot> {
        self.spellings.iter().position(|known| known == spelling).map(|index| Slot(index as u8))
    }

    pub fn get(&self, slot: Slot) -> &Input {
        &self.all[usize::from(slot.0)]
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Input)> {
        self.all.iter().enumerate().map(|(index, input)| (Slot(index as u8), input))
    }
}

impl InputSet {
    pub const ALL: Self = Self([u64::MAX; 3]);

    pub fn insert(&mut self, slot: Slot) {
        self.0[usize::from(slot.0 / 64)] |= 1 << (slot.0 % 64);
    }

    pub fn remove(&mut self, slot: Slot) {
        self.0[usize::from(slot.0 / 64)] &= !(1 << (slot.0 % 64));
    }

    pub fn has(self, slot: Slot) -> bool {
        self.0[usize::from(slot.0 / 64)] & 1 << (slot.0 % 64) != 0
    }

    pub fn covers(self, other: Self) -> bool {
        other.without(self) == Self::default()
    }

    pub fn with(self, other: Self) -> Self {
        Self(array::from_fn(|index| self.0[index] | other.0[index]))
    }

    pub fn without(self, other: Self) -> Self {
        Self(array::from_fn(|index| self.0[index] & !other.0[index]))
    }
}
