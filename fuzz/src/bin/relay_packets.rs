#![no_main]

tautline_fuzz::target!(relay_packets);
