//! Redis as the cloud providers run it.
