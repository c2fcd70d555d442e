//! The relay's packet layout and its forwarding rule. The XDP program in `forwarder/` and the relay
//! in user space are both built from this source, so they cannot disagree.
//!
//! Everything is made of 64-bit words: BPF has no cheap way to move or compare anything else.

#![no_std]

pub mod packet;
pub mod rule;
pub mod siphash;

/// The compiled forwarder. `cargo xtask ebpf` rebuilds it.
#[cfg(not(target_arch = "bpf"))]
pub static FORWARDER: &[u8] = include_bytes!("../forwarder.o");
