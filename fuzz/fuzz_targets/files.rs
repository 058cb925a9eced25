//! Any bytes are read or refused as `cluster.toml` and as a catalog, and a catalog can be stored.

#![no_main]

use cluster_config::{Catalog, Config, SidekiqFile, text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = text::decode(bytes) else { return };
    let catalogs = [
        Config::parse(&text).map(|config| config.queues.into_iter().collect()),
        Catalog::from_yaml(&text),
        Catalog::from_routing_rules(&text, "production"),
        SidekiqFile::parse(&text, "production").map(|file| file.catalog()),
    ];
    for catalog in catalogs.into_iter().flatten() {
        let json = catalog.to_json();
        assert_eq!(Catalog::from_json(&json).map(|read| read.to_json()), Ok(json));
    }
});
