#![no_main]

tautline_fuzz::target!(messages);
