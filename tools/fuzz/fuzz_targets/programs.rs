#![no_main]

htr_fuzz::target!("programs");
