//! Which core a connection should be on. A load is the time that a core works, out of 1.

use std::time::{Duration, Instant};

/// How often loads are measured, and a connection that is in use asks where it belongs.
pub const REVIEW: Duration = Duration::from_millis(5);
/// Above this load, calls queue.
const FULL: f32 = 0.9;
/// A core takes connections back up to this load.
const ROOMY: f32 = 0.7;
/// A smaller load, or difference between two, is noise.
const SLIGHT: f32 = 0.04;
/// After a core was full, nothing comes back for this long.
const CALM: Duration = Duration::from_millis(250);

pub struct Balance {
    cores: Box<[Core]>,
    /// How many of them a full one may share its work with.
    reach: usize,
    measured: Instant,
    calm_from: Instant,
}

#[derive(Clone, Default)]
struct Core {
    /// In all, when it was last measured.
    busy: Duration,
    measured: f32,
    /// With the moves since.
    load: f32,
}

impl Balance {
    pub fn new(cores: usize, now: Instant) -> Self {
        Self { cores: vec![Core::default(); cores].into(), reach: 1, measured: now, calm_from: now }
    }

    /// `busy` gives how long a core has worked in all.
    pub fn measure(&mut self, now: Instant, busy: impl Fn(usize) -> Duration) {
        let elapsed = now - self.measured;
        if elapsed < REVIEW {
            return;
        }
        self.measured = now;
        for (number, core) in self.cores.iter_mut().enumerate() {
            let busy = busy(number);
            let load = busy.saturating_sub(core.busy).div_duration_f32(elapsed);
            *core = Core { busy, measured: load, load };
            if load > FULL {
                self.calm_from = now + CALM;
            }
        }
        // A full core does not show how much is waiting. But to use all would make Redis's batches small.
        let in_use = self.cores.iter().filter(|core| core.load > SLIGHT).count();
        self.reach = self.cores.len().min(in_use * 2);
    }

    /// Where a connection should move, if anywhere. It has this `part` of the time that core `own`
    /// gives to connections, and takes as much of the core's other work along.
    pub fn better_core(&mut self, own: usize, part: f32, now: Instant) -> Option<usize> {
        let share = part * self.cores[own].measured;
        let load = |core: usize| self.cores[core].load;
        let better = if self.cores[own].measured > FULL {
            let idlest = (0..self.reach).min_by(|&a, &b| load(a).total_cmp(&load(b)));
            idlest.filter(|&core| load(core) + share + SLIGHT < load(own))?
        } else {
            (0..own).find(|&core| now >= self.calm_from && load(core) + share < ROOMY)?
        };
        self.cores[own].load -= share;
        self.cores[better].load += share;
        Some(better)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Cores that share their time out among their connections.
    struct Machine {
        balance: Balance,
        now: Instant,
        busy: Vec<Duration>,
        /// Each connection's core.
        places: Vec<usize>,
    }

    impl Machine {
        fn new(cores: usize, connections: usize) -> Self {
            let (now, busy) = (Instant::now(), vec![Duration::ZERO; cores]);
            Self { balance: Balance::new(cores, now), now, busy, places: vec![0; connections] }
        }

        /// What each core is asked for, if each connection wants this much of one.
        fn demands(&self, wants: &[f32]) -> Vec<f32> {
            let mut demands = vec![0.0; self.busy.len()];
            self.places.iter().zip(wants).for_each(|(&core, want)| demands[core] += want);
            demands
        }

        /// Says how many moves there were.
        fn run(&mut self, wants: &[f32], reviews: usize) -> usize {
            let mut moves = 0;
            for _ in 0..reviews {
                let demands = self.demands(wants);
                for (busy, demand) in self.busy.iter_mut().zip(&demands) {
                    *busy += REVIEW.mul_f32(demand.min(1.0));
                }
                self.now += REVIEW;
                self.balance.measure(self.now, |core| self.busy[core]);
                for (core, want) in self.places.iter_mut().zip(wants) {
                    let part = want / demands[*core];
                    if let Some(better) = self.balance.better_core(*core, part, self.now) {
                        (*core, moves) = (better, moves + 1);
                    }
                }
            }
            moves
        }
    }

    #[test]
    fn connections_spread_at_once_when_a_core_is_full_and_come_back_after_a_calm() {
        let mut machine = Machine::new(8, 4);
        assert_eq!(machine.run(&[0.2; 4], 100), 0);
        machine.run(&[0.4; 4], 1);
        assert_eq!(machine.places, [1, 1, 0, 0]);
        assert_eq!(machine.run(&[0.4; 4], 100), 0);

        machine.run(&[0.8; 4], 1);
        assert_eq!(machine.demands(&[0.8; 4])[..4], [0.8; 4]);
        assert_eq!(machine.run(&[0.1; 4], 40), 0);
        machine.run(&[0.1; 4], 20);
        assert_eq!(machine.places, [0; 4]);
    }

    #[test]
    fn a_connection_that_fills_a_core_keeps_it_and_the_others_leave() {
        let mut machine = Machine::new(4, 1);
        assert_eq!(machine.run(&[3.0], 100), 0);

        let (mut machine, wants) = (Machine::new(4, 3), [3.0, 0.01, 0.01]);
        machine.run(&wants, 2);
        assert_eq!((machine.run(&wants, 100), machine.places), (0, vec![0, 1, 1]));
    }

    proptest! {
        #![proptest_config(crate::seeded(100))]

        #[test]
        fn load_that_fits_soon_fits_on_every_core_and_then_stays(
            cores in 2..32_usize,
            weights in vec(0.01..1.0_f32, 2..400),
            total in 0.1..0.6_f32,
        ) {
            let scale = total * cores as f32 / weights.iter().sum::<f32>();
            let wants: Vec<f32> = weights.iter().map(|weight| (weight * scale).min(0.3)).collect();
            let mut machine = Machine::new(cores, wants.len());
            machine.run(&wants, 8);
            let demands = machine.demands(&wants);
            prop_assert!(demands.iter().all(|demand| *demand < 1.0), "{demands:?}");
            machine.run(&wants, 100);
            prop_assert_eq!(machine.run(&wants, 10), 0);
        }
    }
}
