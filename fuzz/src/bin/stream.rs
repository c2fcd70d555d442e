#![no_main]

tautline_fuzz::target!(stream);
