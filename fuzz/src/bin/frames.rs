#![no_main]

tautline_fuzz::target!(frames);
