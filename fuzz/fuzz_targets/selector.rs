//! A selector keeps its meaning inside a larger one; anything else is refused with a column.

#![no_main]

use cluster_config::{List, Queue};
use cluster_selector_grammar::Selector;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let queue = Queue { tags: List(vec!["a".into()]), ..Queue::named("a:b") };
    match Selector::parse(text) {
        Ok(selector) => {
            let widened = Selector::parse(&format!("tags=none|{text}&tags=a"));
            if text.trim() != "*" {
                assert_eq!(widened.unwrap().matches(&queue), selector.matches(&queue));
            }
        }
        Err(error) => {
            assert!(error.column <= text.chars().count() + 1);
            assert_eq!(error.to_string().lines().count(), 3);
        }
    }
});
