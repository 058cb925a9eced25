use cluster_selector_grammar::{Attribute, Attributes, MAX_DEPTH, Selector, nearest, typo_of};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Debug)]
struct Queue(Vec<(Attribute, &'static str)>);

impl Attributes for Queue {
    fn values(&self, attribute: Attribute) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(own, _)| *own == attribute).map(|(_, value)| *value)
    }
}

#[test]
fn selectors_mean_what_the_manual_says() {
    let queue = Queue(vec![
        (Attribute::Name, "cron-job:v1.prüne"),
        (Attribute::Urgency, "high"),
        (Attribute::Tags, "a"),
        (Attribute::Tags, "b"),
    ]);
    for (selector, holds) in [
        ("*", true),
        ("urgency=high", true),
        ("urgency=low,high", true),
        ("urgency!=low,high", false),
        (" urgency\t= high ,\u{a0}low\n& tags != c ", true),
        ("name=cron-job:v1.prüne", true),
        ("name=cron-job", false),
        ("tags=b,c", true),
        ("tags!=b,c", false),
        ("feature_category=x", false),
        ("feature_category!=x", true),
        ("urgency=low&tags=c|tags=a", true),
        ("urgency=low&(tags=c|tags=a)", false),
        ("has_external_dependencies=false", true),
        ("has_external_dependencies=TRUE", true),
        ("has_external_dependencies=true", false),
    ] {
        assert_eq!(Selector::parse(selector).unwrap().matches(&queue), holds, "{selector}");
    }
}

#[test]
fn an_error_points_at_the_fault() {
    for (selector, column, message) in [
        ("", 1, "expected an attribute or `(`, found the end"),
        ("urgency", 8, "expected `=` or `!=`, found the end"),
        ("urgency=", 9, "expected a value, found the end"),
        ("urgency==high", 9, "expected a value, found `=`"),
        ("tags=é,", 8, "expected a value, found the end"),
        ("tags=a b", 8, "expected `,`, `&`, `|` or the end, found `b`"),
        ("tags=a&&tags=b", 8, "expected an attribute or `(`, found `&`"),
        ("(tags=a", 8, "expected `,`, `&`, `|` or `)`, found the end"),
        ("tags=a)", 7, "expected `,`, `&`, `|` or the end, found `)`"),
        ("*|tags=a", 2, "expected nothing after `*`, found `|`"),
        ("tags=a|urgncy=high", 8, "unknown attribute `urgncy`; did you mean `urgency`?"),
        ("boundary=cpu", 1, "unknown attribute `boundary`; did you mean `resource_boundary`?"),
    ] {
        let error = Selector::parse(selector).unwrap_err();
        assert_eq!((error.column, error.message.as_str()), (column, message), "{selector}");
    }
    let shown = Selector::parse("tags=a b").unwrap_err().to_string();
    assert!(shown.ends_with("\n  tags=a b\n         ^"), "{shown}");
}

#[test]
fn nesting_is_bounded_and_length_is_not_nesting() {
    let nested = |depth| format!("{}tags=a{}", "(".repeat(depth), ")".repeat(depth));
    assert!(Selector::parse(&nested(MAX_DEPTH)).is_ok());
    assert_eq!(Selector::parse(&nested(100_000)).unwrap_err().column, MAX_DEPTH + 1);
    assert!(Selector::parse(&vec!["(tags=a)"; 10_000].join("|")).is_ok());
}

#[test]
fn only_a_close_word_is_a_typo() {
    assert_eq!(typo_of("mialers", ["default", "mailers"]), Some("mailers"));
    assert_eq!(typo_of("reports", ["default", "mailers"]), None);
    assert_eq!(typo_of("b", ["a"]), None);
    assert_eq!(nearest("Proceses", ["command", "processes"]), Some("processes"));
}

/// A selector's text, and its truth for each subset of the tags `a`, `b` and `c` as a bit mask.
fn selector_and_truth() -> impl Strategy<Value = (String, u8)> {
    let term = (1..8_u8, any::<bool>(), " {0,2}").prop_map(|(set, negated, gap)| {
        let meets = (0..8).filter(|own| own & set != 0).map(|own| 1 << own).sum::<u8>();
        let values = tags(set).collect::<Vec<_>>().join(&format!("{gap},"));
        let (operator, truth) = if negated { ("!=", !meets) } else { ("=", meets) };
        (format!("{gap}tags{gap}{operator}{gap}{values}"), truth)
    });
    term.prop_recursive(4, 32, 3, |part| {
        (part.clone(), part.clone(), part, any::<bool>()).prop_map(|(a, b, c, and_first)| {
            if and_first {
                (format!("({}&{}|{})", a.0, b.0, c.0), a.1 & b.1 | c.1)
            } else {
                (format!("({}|{}&{})", a.0, b.0, c.0), a.1 | b.1 & c.1)
            }
        })
    })
}

fn tags(set: u8) -> impl Iterator<Item = &'static str> {
    ["a", "b", "c"].into_iter().enumerate().filter(move |(bit, _)| set >> bit & 1 == 1).map(|t| t.1)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn matching_agrees_with_a_truth_table((text, truth) in selector_and_truth()) {
        let selector = Selector::parse(&text).unwrap();
        for own in 0..8 {
            let queue = Queue(tags(own).map(|tag| (Attribute::Tags, tag)).collect());
            prop_assert_eq!(selector.matches(&queue), truth >> own & 1 == 1);
        }
    }

    #[test]
    fn no_tail_is_ignored((text, _) in selector_and_truth(), tail in "[!=()*;/$%]| x") {
        let spoiled = text + &tail;
        prop_assert!(Selector::parse(&spoiled).is_err());
    }

    #[test]
    fn an_error_lies_within_the_input(text in "(tags|name|[=!&|,()* é\n]|\\PC){0,12}") {
        if let Err(error) = Selector::parse(&text) {
            prop_assert!(error.column <= text.chars().count() + 1);
            prop_assert_eq!(error.to_string().lines().count(), 3);
        }
    }
}
