//! Keeps a number for each identity or, when there are too many, for a fair sample of them.

use hashbrown::HashMap;

const MAX_KEPT: usize = 100_000;

/// An identity is chosen by its hash, so one that is in the sample has been in it from the start.
#[derive(Default)]
pub struct Sample {
    /// The sample keeps one identity in every `2^halvings`.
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

    pub fn is_complete(&self) -> bool {
        self.halvings == 0
    }

    /// Returns how many identities each one in the sample stands for.
    pub fn weight(&self) -> u64 {
        1 << self.halvings
    }

    /// Estimates how many identities there were.
    pub fn estimate(&self) -> u64 {
        (self.kept.len() as u64).saturating_mul(self.weight())
    }

    pub fn sorted(&self) -> Vec<u64> {
        let mut values: Vec<u64> = self.kept.values().copied().collect();
        values.sort_unstable();
        values
    }
}
