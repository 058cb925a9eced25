use cluster_config::{Catalog, Config, Processes, Queue, QueueOrder, QueueSpec, SidekiqFile};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const GITLAB: &str = "---
- :name: cronjob:prune
  :worker_name: Exports::PruneWorker
  :has_external_dependencies:
  :urgency: :low
  :weight: 3
  :tags: [:own, :\"two words\"]
- name: mailers
  urgency: high
  has_external_dependencies: true
  blocking: true
- cronjobs
";

fn names(catalog: &Catalog) -> Vec<&str> {
    catalog.queues().iter().map(|queue| queue.name.as_str()).collect()
}

#[test]
fn a_group_inherits_what_it_does_not_set() {
    let config = Config::parse(
        "processes = 'auto'\nconcurrency = 3\nenv = { A = 1, B = 'top' }\n\
         [memory]\nsoft_limit = '2GB'\n\
         [[group]]\nqueues = ['a', 'b']\nconcurrency = 9\nenv.B = 'own'\nmemory.grace_time = 5\n",
    )
    .unwrap();
    let settings = config.groups[0].settings.clone().or(&config.settings);
    assert_eq!((settings.processes, settings.concurrency), (Some(Processes::PerCpu(1.0)), Some(9)));
    assert_eq!(settings.env.0.values().collect::<Vec<_>>(), ["1", "own"]);
    assert_eq!(settings.memory.soft_limit.unwrap().0, 2 << 30);
    assert_eq!(settings.memory.grace_time.unwrap().0.as_secs(), 5);
}

#[test]
fn a_no_break_space_is_a_space_except_in_a_string() {
    let config = Config::parse("\u{a0}env.A\u{a0}=\u{a0}'1\u{a0}km'\u{a0}").unwrap();
    assert_eq!(config.settings.env.0["A"], "1\u{a0}km");
}

#[test]
fn a_value_that_the_catalog_spells_two_ways_draws_a_doubt() {
    let catalog =
        Catalog::from_yaml("[{name: a, urgency: high}, {name: b, urgency: High}]").unwrap();
    let warnings = "urgency=high".parse::<QueueSpec>().unwrap().warnings(&catalog);
    assert_eq!(warnings, ["urgency `high` does not match the catalog's `High`"]);
}

#[test]
fn a_fault_in_the_config_is_named_with_its_line() {
    for (text, expected) in [
        ("\non_exti = 'stop'", "line 2: unknown key `on_exti`; did you mean `on_exit`?"),
        ("redis_uri = ''", "line 1: unknown key `redis_uri`; did you mean `redis_url`?"),
        ("[[group]]\n\nproceses = 2", "line 3: unknown key `proceses`; did you mean `processes`?"),
        ("[[groups]]", "line 1: unknown key `groups`; did you mean `group`?"),
        ("[[group]]\nqueue = 'a'", "line 2: unknown key `queue`; did you mean `queues`?"),
        ("[[group]]\nsurge = 2", "line 2: unknown key `surge`; it belongs at the top"),
        ("[memory]\nhard = 1", "line 2: unknown key `hard`; did you mean `hard_limit`?"),
        ("\n[group]\nname = 'a'", "line 2: each group needs a header in double brackets"),
        ("[[queue]]\nname='a'\n[[queue]]\nname='a'", "line 4: another queue is named \"a\""),
        ("[[queue]]\nname = 'a,b'", "line 2: `name`: the queue name \"a,b\" holds a comma"),
        ("[[group]]\nqueues = 'tag=a'", "line 2: `queues`: invalid selector at column 1"),
        ("\ntimeout = 'soon'", "line 2: `timeout`: \"soon\" is not a duration"),
        ("processes = 0", "line 1: `processes`: \"0\" is neither `auto` nor a number"),
        ("quiet_signal = 'KILL'", "line 1: `quiet_signal`: KILL cannot be caught"),
        ("[[group]]\n[[group.capsule]]\nqueues = 'a'", "line 2: missing key `name`"),
        ("[job.A]\ncommand = []", "line 2: `command`: it is empty"),
        ("env = 'TOKEN=secret'", "line 1: `env`: found a string, expected a map"),
        ("redis_url = \"redis://:secret@host", "line 1: `redis_url`: "),
    ] {
        let error = Config::parse(text).err().expect(text).to_string();
        assert!(error.starts_with(expected) && !error.contains("secret"), "{text}: {error}");
    }
}

#[test]
fn every_generation_of_gitlabs_catalog_is_read() {
    let catalog = Catalog::from_yaml(GITLAB).unwrap();
    assert_eq!(names(&catalog), ["cronjob:prune", "mailers", "cronjobs"]);
    let prune = catalog.get("cronjob:prune").unwrap();
    assert_eq!((prune.urgency.as_deref(), prune.namespace()), (Some("low"), Some("cronjob")));
    assert_eq!(*prune.tags, ["own", "two words"]);
    assert_eq!((prune.has_external_dependencies, prune.weight), (None, None));
    assert_eq!(Catalog::from_json(&catalog.to_json()).unwrap(), catalog);
}

#[test]
fn a_later_entry_adds_to_an_earlier_one() {
    let mut catalog = Catalog::from_yaml(GITLAB).unwrap();
    catalog.extend([Queue { limit: Some(5), ..Queue::named("mailers") }]);
    let mailers = &catalog.queues()[1];
    assert_eq!((mailers.limit, mailers.urgency.as_deref()), (Some(5), Some("high")));
}

#[test]
fn a_stored_catalog_opens_unless_it_is_newer() {
    let first = r#"{"version":1,"queues":[{"name":"a","tags":["t"],"blocking":["b"]}]}"#;
    assert_eq!(Catalog::from_json(first).unwrap().to_json(), first);
    let error = Catalog::from_json(r#"{"version":2,"queues":{}}"#).unwrap_err();
    assert!(error.message.contains("newer version"), "{error}");
}

#[test]
fn a_fault_in_a_catalog_is_named_with_its_line() {
    let bomb = (0..30).map(|n| format!("  a{}: &a{} [*a{n}, *a{n}]\n", n + 1, n + 1));
    for (text, expected) in [
        ("- a\n- :urgency: :low\n".to_owned(), "line 2: this queue has no `name`"),
        ("queues:\n- a".to_owned(), "line 1: a catalog is a list"),
        ("- name: a\n  limit: many".to_owned(), "line 2: \"many\" is not a whole number"),
        ("- a\n- [b".to_owned(), "invalid YAML"),
        ("- ".repeat(100_000), "more than 32 levels"),
        (format!("- name: &a0 a\n{}", bomb.collect::<String>()), "4000000 values"),
    ] {
        let error = Catalog::from_yaml(&text).unwrap_err().to_string();
        assert!(error.contains(expected), "{text:.80}: {error}");
    }
}

#[test]
fn sidekiqs_file_gives_the_environments_queues_and_weights() {
    let text = "base: &base\n  :queues: [[a, 3], 'b, 2', :c]\n:queues:\n  - general\n\
                production:\n  <<: *base\nstaging:\n  :concurrency: 2\n";
    let production = SidekiqFile::parse(text, "production").unwrap().catalog();
    let all = "*".parse::<QueueSpec>().unwrap().select(&production);
    assert_eq!(all.weights(&production).collect::<Vec<_>>(), [("a", 3), ("b", 2), ("c", 1)]);
    assert_eq!(names(&SidekiqFile::parse(text, "staging").unwrap().catalog()), ["general"]);
}

#[test]
fn a_blocking_queue_makes_the_order_strict_or_is_refused() {
    let catalog = Catalog::from_yaml(GITLAB).unwrap();
    let order = |text: &str, asked| {
        text.parse::<QueueSpec>().unwrap().select(&catalog).order(asked, &catalog)
    };
    assert_eq!(order("a,b", None), Ok(QueueOrder::Weighted));
    assert_eq!(order("mailers,b", None), Ok(QueueOrder::Strict));
    assert!(order("mailers,b,b", None).unwrap_err().contains("drop the weight of `b`"));
    assert!(order("mailers,b", Some(QueueOrder::Weighted)).unwrap_err().contains("needs strict"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_group_and_its_negation_split_the_catalog(
        known in prop::collection::vec("[ab](:[ab]){0,2}", 0..12),
        group in prop::collection::vec("[abc](:[ab])?", 1..5),
    ) {
        let catalog: Catalog = known.iter().map(Queue::named).collect();
        let spec: QueueSpec = group.join(" , ").parse().unwrap();
        let own = spec.select(&catalog);
        let rest = own.negated(&catalog);
        for name in &known {
            let named = |word: &&String| name == *word || name.starts_with(&format!("{word}:"));
            let weight = own.weights(&catalog).find(|(own, _)| own == name).map_or(0, |w| w.1);
            prop_assert_eq!(weight as usize, group.iter().filter(named).count());
            prop_assert_eq!(spec.covers(name, &catalog), weight > 0);
            prop_assert_eq!(rest.names().any(|other| other == name), weight == 0);
        }
    }

    #[test]
    fn a_damaged_catalog_is_read_or_refused_with_a_line(at in 0..GITLAB.len(), junk in "[ -~\n]{1,4}") {
        let text = format!("{}{junk}{}", &GITLAB[..at], &GITLAB[at..]);
        match Catalog::from_yaml(&text) {
            Ok(catalog) => prop_assert_eq!(Catalog::from_json(&catalog.to_json()).map(|it| it.to_json()), Ok(catalog.to_json())),
            Err(error) => prop_assert!(error.line.is_some()),
        }
    }
}
