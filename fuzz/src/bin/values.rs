#![no_main]

tautline_fuzz::target!(values);
