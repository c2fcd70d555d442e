#![no_main]

tautline_fuzz::target!(text_lines);
