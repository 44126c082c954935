//! What `weir check` says of rules and files that cannot work as written.
