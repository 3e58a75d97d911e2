//! Usage records, against what the far ends have counted.

mod call_flows;
mod kills;
mod operations;
