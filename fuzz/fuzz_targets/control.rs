//! A request that the parent accepts is one that a client can write, and so is a reply.

#![no_main]

use cluster_protocol::control::{Reply, Request};

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    if let Ok(request) = serde_json::from_slice::<Request>(line) {
        let written = serde_json::to_string(&request).unwrap();
        assert!(!written.contains('\n'));
        assert_eq!(serde_json::from_str::<Request>(&written).unwrap(), request);
    }
    if let Ok(reply) = serde_json::from_slice::<Reply>(line) {
        serde_json::from_str::<Reply>(&serde_json::to_string(&reply).unwrap()).unwrap();
    }
});
