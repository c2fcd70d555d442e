#![no_main]

tautline_fuzz::target!(connect_packet);
