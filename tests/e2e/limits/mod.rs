//! What rules mean: several limits, ranges, quota groups and costs.

mod blocks;
mod late_costs;
mod leases;
mod quota_groups;
mod rules;
