#![no_main]

tautline_fuzz::target!(shared_ring);
