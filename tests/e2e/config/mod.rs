//! Where config comes from, and what happens when it changes or is wrong.

mod defaults;
mod document_discovery;
mod kubernetes;
mod last_good;
mod reload;
mod xds;
