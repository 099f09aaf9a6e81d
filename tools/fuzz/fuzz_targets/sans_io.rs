#![no_main]

htr_fuzz::target!("sans_io");
