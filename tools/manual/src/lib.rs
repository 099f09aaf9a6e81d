//! Makes the Rust code in the READMEs and in `docs/` part of `cargo test`.

macro_rules! pages {
    ($($name:ident: $path:literal,)+) => {
        $(
            #[cfg(doctest)]
            #[doc = include_str!(concat!("../../../", $path))]
            mod $name {}
        )+

        #[test]
        fn every_page_with_rust_code_is_listed() {
            let docs = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs");
            for entry in std::fs::read_dir(docs).unwrap().map(Result::unwrap) {
                let page = format!("docs/{}", entry.file_name().display());
                let text = std::fs::read_to_string(entry.path()).unwrap_or_default();
                let listed = [$($path),+].contains(&page.as_str());
                assert!(listed || !text.contains("```rust"), "{page} is not compiled");
            }
        }
    };
}

pages! {
    readme: "README.md",
    htr_readme: "htr/README.md",
    oracle_readme: "oracle/README.md",
    paxos_readme: "paxos/README.md",
    stm_core_readme: "stm-core/README.md",
    tob_readme: "tob/README.md",
    objects: "docs/objects.md",
    oracles: "docs/oracles.md",
    sans_io: "docs/sans-io.md",
    services: "docs/services.md",
    time: "docs/time.md",
    tutorial: "docs/tutorial.md",
    upgrading: "docs/upgrading.md",
}
