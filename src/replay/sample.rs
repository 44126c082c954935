//! A number for each identity, or past a bound for a fair sample of them.

use hashbrown::HashMap;

const MAX_KEPT: usize = 100_000;

/// An identity is chosen by its hash, so one that is in the sample has been in it from the start.
#[derive(Default)]
pub struct Sample {
    /// One identity in two to this power is kept.
    halvings: u32,
    kept: HashMap<u64, u64>,
}

impl Sample {
    /// Makes the identity's number at least `value`.
    pub fn raise(&mut self, identity: u64, value: u64) {
        if identity.leading_zeros() < self.halvings {
            return;
        }
        let kept = self.kept.entry(identity).or_default();
        *kept = value.max(*kept);
        while self.kept.len() > MAX_KEPT {
            self.halvings += 1;
            self.kept.retain(|identity, _| identity.leading_zeros() >= self.halvings);
        }
    }

    pub fn is_whole(&self) -> bool {
        self.halvings == 0
    }

    /// How many identities one that is kept stands for.
    pub fn weight(&self) -> u64 {
        1 << self.halvings
    }

    /// How many identities there were.
    pub fn estimate(&self) -> u64 {
        (self.kept.len() as u64).saturating_mul(self.weight())
    }

    pub fn sorted(&self) -> Vec<u64> {
        let mut values: Vec<u64> = self.kept.values().copied().collect();
        values.sort_unstable();
        values
    }
}
