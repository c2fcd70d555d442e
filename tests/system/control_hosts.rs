//! The control plane on hosts as operators have them.
