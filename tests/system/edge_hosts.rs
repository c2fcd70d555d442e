//! The edge on hosts as operators have them.
