#![no_main]

tautline_fuzz::target!(edge_json);
