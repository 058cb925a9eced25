//! A group and its negation split the catalog, and every name selected is one a worker can take.

#![no_main]

use cluster_config::{Catalog, Queue, QueueSpec, check_queue_name};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(spec) = text.parse::<QueueSpec>() else { return };
    let catalog: Catalog =
        ["a", "a:b", "a:b:c", "ab", "é:x"].map(Queue::named).into_iter().collect();
    let own = spec.select(&catalog);
    let rest = own.negated(&catalog);
    for Queue { name, .. } in catalog.queues() {
        let covered = spec.covers(name, &catalog);
        assert_eq!(own.names().any(|own| own == name), covered);
        assert_eq!(rest.names().any(|other| other == name), !covered);
    }
    assert!(own.names().all(|name| check_queue_name(name).is_ok()));
    assert!(spec.warnings(&catalog).iter().all(|warning| !warning.contains('\n')));
    assert_eq!(spec.to_string().parse(), Ok(spec));
});
