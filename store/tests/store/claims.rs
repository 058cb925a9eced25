use std::time::Duration;

use cluster_store::charges::{Charge, PendingFailure, charge};
use cluster_store::claims::{ClaimSession, ClaimStatus, Demand, Disposition, QueueList};
use cluster_store::owner::Profile;
use cluster_store::{Payload, Promoter, recover};
use cluster_test_support::Redis;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::rig::{Player, fill, jid, lapse, names};

#[test]
fn recovered_jobs_run_next_in_their_old_order_and_nothing_is_left() {
    let redis = Redis::start();
    fill(&redis, "a", 14);
    let before = redis.cli(&["LRANGE", "queue:a", "0", "-1"]);
    let mut player = Player::join(&redis, "one", &["a"]);
    assert_eq!(player.claim(2), ["a1", "a2"]);
    assert_eq!(player.claim(11).len(), 11);

    let recovered = recover(&redis.url(), "one", false).unwrap();
    assert_eq!((recovered.len(), recovered[0].jid.as_str()), (13, "a1"));
    assert_eq!(redis.cli(&["LRANGE", "queue:a", "0", "-1"]), before);
    assert_eq!(redis.count(&["DBSIZE"]), 2, "{}", redis.cli(&["KEYS", "*"]));
}

#[test]
fn a_late_acknowledgement_releases_nothing_that_another_holds() {
    let redis = Redis::start();
    fill(&redis, "a", 2);
    let (mut frozen, _) = Player::join_with(&redis, "frozen", &["a"], Some(1));
    let (mut other, _) = Player::join_with(&redis, "other", &["a"], Some(1));
    assert_eq!(frozen.claim(1), ["a1"]);
    lapse(&redis, "frozen");
    assert_eq!(other.renew().recovered[0].jid, "a1");
    assert_eq!(other.claim(1), ["a1"]);

    assert_eq!(
        frozen.exchange(&[], Demand { wanted: 1, prefetch: 0 }).status,
        ClaimStatus::Unknown
    );
    assert!(frozen.renew().joined);
    frozen.settle(1, Disposition::Retry { at: 1.0, job: "{}".into() });
    assert!(frozen.claim(1).is_empty());
    assert_eq!(redis.cli(&["LRANGE", "limit_fetch:probed:a", "0", "-1"]), "other");
    assert_eq!(redis.count(&["ZCARD", "retry"]), 0);
}

#[test]
fn a_worker_that_comes_back_does_not_bring_its_old_limit_back() {
    let redis = Redis::start();
    let (mut old, _) = Player::join_with(&redis, "old", &["a"], Some(3));
    let (mut new, _) = Player::join_with(&redis, "new", &["a"], Some(2));
    lapse(&redis, "old");
    new.renew();
    assert!(old.renew().joined);
    assert_eq!(redis.cli(&["GET", "limit_fetch:limit:a"]), "2");

    redis.cli(&["FLUSHDB"]);
    new.renew();
    assert_eq!(redis.cli(&["GET", "limit_fetch:limit:a"]), "2");
}

#[test]
fn after_an_outage_nobody_is_swept_before_it_could_beat() {
    let redis = Redis::start();
    fill(&redis, "a", 1);
    let (mut first, mut second) =
        (Player::join(&redis, "1", &["a"]), Player::join(&redis, "2", &["a"]));
    second.claim(1);
    lapse(&redis, "1");
    lapse(&redis, "2");
    assert!(first.renew().recovered.is_empty() && first.renew().recovered.is_empty());
    assert!(!second.renew().joined);

    // An outage a little shorter than a lifetime, after which a newcomer is the first to renew.
    let soon = (cluster_store::now() + 60.0).to_string();
    redis.cli(&["ZADD", "cluster:owners", &soon, "1", "1", "2"]);
    assert!(Player::join_with(&redis, "3", &["a"], None).1.recovered.is_empty());
    assert!(first.renew().recovered.is_empty() && first.renew().recovered.is_empty());

    // A worker that is always late must not keep the dead alive.
    lapse(&redis, "1");
    lapse(&redis, "2");
    assert_eq!(first.renew().recovered.len(), 1);
}

#[test]
fn claims_whose_reply_was_lost_go_back_and_an_overtaken_call_is_refused() {
    let redis = Redis::start();
    fill(&redis, "a", 3);
    let mut player = Player::join(&redis, "one", &["a"]);
    player.claim(1);
    player.claim(2);
    let known = [player.held[0].0.clone()];
    assert_eq!(player.claims.reconcile(&mut player.connection, known.iter()).unwrap(), 2);
    assert_eq!(redis.count(&["LLEN", "limit_fetch:busy:a"]), 1);

    let demand = Demand { wanted: 1, prefetch: 0 };
    let late = ClaimSession::new("one", 0, 10).exchange(
        &mut player.connection,
        [].into_iter(),
        demand,
        &player.order,
    );
    assert!(late.unwrap_err().to_string().contains("STALE"));
    assert_eq!(player.claim(5), ["a2", "a3"]);
}

#[test]
fn jobs_keep_moving_at_maxmemory() {
    let redis = Redis::start();
    fill(&redis, "a", 2);
    redis.cli(&["CONFIG", "SET", "maxmemory", "1"]);
    let mut player = Player::join(&redis, "one", &["a"]);
    assert_eq!(player.claim(2).len(), 2);
    player.settle(1, Disposition::Retry { at: 1.0, job: "again".into() });
    assert_eq!(redis.cli(&["ZRANGE", "retry", "0", "-1"]), "again");
    assert_eq!(recover(&redis.url(), "one", true).unwrap().len(), 1);
}

#[test]
fn suspects_run_alone_and_the_third_death_sends_one_to_dead_with_its_bytes_intact() {
    let redis = Redis::start();
    let kept = r#" "class":"A", "args":[1e400,12345678901234567890123,"\"},\ud800",{"error_class":1}],"jid":"x""#;
    redis.cli(&["LPUSH", "queue:a", &format!(r#"{{"error_class":"Old",{kept}}}"#)]);
    fill(&redis, "a", 2);
    for _ in 0..2 {
        assert_eq!(Player::join(&redis, "one", &["a"]).claim(5), ["x", "a1", "a2"]);
        assert!(recover(&redis.url(), "one", true).unwrap().iter().all(|job| !job.dead));
    }
    redis.cli(&["LPUSH", "queue:a", r#"{"class":"A","args":[],"jid":"fresh"}"#]);

    assert_eq!(Player::join(&redis, "one", &["a"]).claim(5), ["x"]);
    assert!(recover(&redis.url(), "one", true).unwrap()[0].dead);
    let dead = Payload::parse(redis.cli(&["ZRANGE", "dead", "0", "-1"])).unwrap();
    assert!(
        dead.as_str().ends_with(&format!("{kept}}}")) && !dead.as_str().contains("Old"),
        "{dead:?}"
    );
    assert_eq!(dead.text("error_class").unwrap(), "Cluster::ProcessDied");

    let mut player = Player::join(&redis, "one", &["a"]);
    assert_eq!(player.claim(5), ["a1"]);
    let reply = player.exchange(&[], Demand { wanted: 4, prefetch: 0 });
    assert_eq!((reply.status, reply.jobs.len()), (ClaimStatus::Reserved, 0));
    player.settle(1, Disposition::Done);
    assert_eq!(player.claim(5), ["a2"]);
}

#[test]
fn a_parked_suspect_is_not_blamed_and_holds_its_owner_up_only_for_a_while() {
    let redis = Redis::start();
    let suspect = r#"{"crash_count":2,"class":"A","args":[],"jid":"suspect"}"#;
    let park = |name| {
        redis.cli(&["DEL", "queue:a"]);
        fill(&redis, "a", 1);
        redis.cli(&["LPUSH", "queue:a", suspect]);
        let mut player = Player::join(&redis, name, &["a"]);
        assert_eq!((player.claim(5), redis.count(&["LLEN", "queue:a"])), (vec!["a1".into()], 0));
        player
    };
    park("crashes");
    recover(&redis.url(), "crashes", true).unwrap();
    assert_eq!(redis.cli(&["LINDEX", "queue:a", "0"]), suspect);

    let mut player = park("waits");
    fill(&redis, "a", 2);
    assert_eq!(player.claim(4), [""; 0]);
    redis.cli(&["HSET", "cluster:owner:waits", "parked_until", "1"]);
    assert_eq!([player.claim(4), player.claim(4)].concat(), ["a1", "a2"]);
    player.settle(3, Disposition::Done);
    assert_eq!(player.claim(5), ["suspect"]);
}

#[test]
fn a_charge_counts_against_its_claim_alone_and_only_if_that_is_requeued() {
    let redis = Redis::start();
    fill(&redis, "a", 5);
    let mut player = Player::join(&redis, "one", &["a"]);
    player.claim(5);
    let overrun =
        Charge::Overrun(PendingFailure::after(Duration::from_secs(90), vec!["here".into()]));
    let cancelled = Charge::Cancelled { backtrace: Vec::new() };
    let charges =
        [(0, &overrun), (1, &overrun), (2, &cancelled), (2, &overrun), (3, &Charge::Suspected)];
    let charges = charges.map(|(n, it)| (player.held[n].0.as_str().to_owned(), it.clone()));
    assert_eq!(charge(&mut player.connection, "one", &charges, Duration::ZERO).unwrap(), 5);
    player.settle(1, Disposition::Done);
    recover(&redis.url(), "one", true).unwrap();

    let failure = r#""cluster_failure":{"backtrace":["here"],"message":"it ran for longer than its limit of 1m 30s"},"#;
    let expected = [("", 5), (r#""crash_count":1,"#, 4), (failure, 2)];
    let expected =
        expected.map(|(added, n)| format!(r#"{{{added}"class":"A","args":[],"jid":"a{n}"}}"#));
    assert_eq!(redis.cli(&["LRANGE", "queue:a", "0", "-1"]), expected.join("\n"));
    let dead = Payload::parse(redis.cli(&["ZRANGE", "dead", "0", "-1"])).unwrap();
    assert_eq!([dead.jid(), dead.text("error_class").unwrap()], ["a3", "Cluster::Cancelled"]);
}

#[test]
fn a_crash_leaves_what_is_no_job_as_it_was() {
    let redis = Redis::start();
    let garbage = ["{}", "[1]", r#"{"class":"A""#, r#"{"class":"A"} x"#, r#"{"class":"\"#];
    redis.cli(&[&["RPUSH", "queue:a"], &garbage[..]].concat());
    Player::join(&redis, "one", &["a"]).exchange(&[], Demand { wanted: 9, prefetch: 0 });
    assert_eq!(recover(&redis.url(), "one", true).unwrap().len(), garbage.len());
    assert_eq!(redis.cli(&["LRANGE", "queue:a", "0", "-1"]), garbage.join("\n"));
}

#[test]
fn claims_of_a_later_format_are_refused() {
    let redis = Redis::start();
    redis.cli(&["HSET", "cluster:owner:one", "format", "2"]);
    assert!(recover(&redis.url(), "one", true).unwrap_err().to_string().contains("upgrade"));
}

#[test]
fn thousands_of_queues_and_threads_fit_in_one_call() {
    let redis = Redis::start();
    let queues: Vec<String> = (0..10_000).map(|n| format!("q{n}")).collect();
    redis.cli(&["SET", "queue:q1", "of another type"]);
    fill(&redis, "q9999", 9000);
    fill(&redis, "q17", 1);
    let mut player = Player::join(&redis, "one", &["a"]);
    (player.order, player.claims) =
        (QueueList::new(&queues, &[]), ClaimSession::new("one", 0, 9001));
    assert_eq!(player.claim(9001)[..2], ["q171", "q99991"]);
    assert_eq!(redis.count(&["LLEN", "limit_fetch:busy:q9999"]), 9000);
    player.settle(9001, Disposition::Done);
    assert_eq!(redis.count(&["EXISTS", "cluster:claims:one", "limit_fetch:busy:q9999"]), 0);
}

#[test]
fn weights_decide_each_job_of_a_batch_and_unweighted_queues_come_last() {
    let redis = Redis::start();
    ["a", "b", "z"].iter().for_each(|queue| fill(&redis, queue, 1000));
    let mut player = Player::join(&redis, "one", &["a"]);
    player.order = QueueList::new(&names(&["a", "empty", "b", "z"]), &[3, 9, 1]);
    let from = |jids: &[String], queue| jids.iter().filter(|jid| jid.starts_with(queue)).count();
    let batch = player.claim(800);
    assert!((540..660).contains(&from(&batch, 'a')) && from(&batch, 'z') == 0, "{batch:?}");
    let singles: Vec<String> = (0..200).flat_map(|_| player.claim(1)).collect();
    assert!((120..180).contains(&from(&singles, 'a')), "{singles:?}");
    assert_eq!(from(&player.claim(1005), 'z'), 5);
}

#[test]
fn a_job_is_found_among_thousands_of_paused_queues_and_each_is_named_once() {
    let redis = Redis::start();
    let pause_all = "for n = 1, 3000 do
        redis.call('LPUSH', 'queue:q' .. n, '{}')
        redis.call('SET', 'limit_fetch:pause:q' .. n, '1')
    end";
    redis.cli(&["EVAL", pause_all, "0"]);
    fill(&redis, "a", 1);
    let queues: Vec<String> = (1..=3000).map(|n| format!("q{n}")).chain(["a".into()]).collect();
    let mut player = Player::join(&redis, "one", &["a"]);
    player.order = QueueList::new(&queues, &[1; 3001]);
    let reply = player.exchange(&[], Demand { wanted: 2, prefetch: 0 });
    assert_eq!((reply.stalled.len(), redis.count(&["LLEN", "queue:a"])), (3000, 0));
}

#[test]
fn due_jobs_move_to_their_queues_and_garbage_to_dead() {
    let redis = Redis::start();
    let job = r#"{"class":"A","args":[12345678901234567890123],"queue":"é","jid":"x","at":1}"#;
    redis.cli(&["ZADD", "schedule", "1", "garbage", "2", job, "9999999999", "later"]);
    redis.cli(&["ZADD", "retry", "3", r#"{"class":"A","args":[]}"#]);
    let mut player = Player::join(&redis, "one", &["a"]);
    assert_eq!(
        Promoter::new(false)
            .promote(&mut player.connection, &player.owner, |_| true)
            .unwrap()
            .next_due,
        Some(9_999_999_999.0)
    );

    let moved = Payload::parse(redis.cli(&["RPOP", "queue:é"])).unwrap();
    assert_eq!(moved.raw("args"), Some("[12345678901234567890123]"));
    assert!(moved.raw("at").is_none() && moved.time("enqueued_at").is_some());
    assert_eq!(jid(redis.cli(&["RPOP", "queue:default"]).as_bytes()).len(), 24);
    assert_eq!(redis.cli(&["ZRANGE", "dead", "0", "-1"]), "garbage");
}

#[test]
fn whatever_workers_do_no_job_is_lost_no_limit_passed_and_no_slot_left() {
    const JOBS: usize = 40;
    let redis = Redis::start();
    let config = ProptestConfig { rng_seed: RngSeed::Fixed(5), cases: 24, ..Default::default() };
    let steps = prop::collection::vec((0..3_usize, 0..7_u8, 0..14_usize), 1..40);
    let outcome = TestRunner::new(config).run(&(1..25_u32, steps), |(limit, steps)| {
        let mut judge = crate::rig::connect(&redis);
        let mut ask = |command: &str, key: &str| -> usize {
            cluster_store::redis::cmd(command).arg(key).query(&mut judge).unwrap()
        };
        redis.cli(&["FLUSHDB"]);
        fill(&redis, "a", JOBS);
        let join = |n: usize| Player::join_with(&redis, &n.to_string(), &["a"], Some(limit)).0;
        let (mut players, mut done) = ([0, 1, 2].map(join), 0);
        for (n, action, count) in steps {
            let player = &mut players[n];
            let some = count.min(player.held.len());
            match action {
                0 | 1 => drop(player.exchange(&[], Demand { wanted: 1, prefetch: count })),
                2 => {
                    player.settle(some, Disposition::Done);
                    done += some;
                }
                3 => player.settle(some, Disposition::Requeue),
                4 => player.settle(some, Disposition::Blame),
                5 => {
                    player.held.truncate(some);
                    let held = player.held.iter().map(|(id, _)| id);
                    player.claims.reconcile(&mut player.connection, held).unwrap();
                }
                _ => {
                    recover(&redis.url(), &n.to_string(), true).unwrap();
                    *player = join(n);
                }
            }
            // A parked suspect is claimed, though its worker has not been handed it.
            let claims = [0, 1, 2].map(|n| ask("HLEN", &format!("cluster:claims:{n}")));
            for (player, claimed) in players.iter().zip(claims) {
                prop_assert!(matches!(claimed.checked_sub(player.held.len()), Some(0 | 1)));
            }
            let held: usize = claims.iter().sum();
            let running: usize = claims.iter().map(|claimed| *claimed.min(&10)).sum();
            prop_assert_eq!(ask("LLEN", "queue:a") + ask("ZCARD", "dead") + held + done, JOBS);
            prop_assert_eq!(ask("LLEN", "limit_fetch:probed:a"), running);
            prop_assert!(running <= limit as usize);
        }
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn the_script_bounds_the_lifetime_and_names_the_interval() {
    let redis = Redis::start();
    for (asked, lifetime, millis) in [(0.001, 0.5, 83), (30.0, 30.0, 5000), (1e9, 86_400.0, 10_000)]
    {
        let profile = Profile::new(Duration::from_secs_f64(asked));
        let began = cluster_store::now();
        let (_, renewal) = Player::join_as(&redis, "one", &["a"], &profile);
        let ended = cluster_store::now();
        let end: f64 = redis.cli(&["ZSCORE", "cluster:owners", "one"]).parse().unwrap();
        assert!((began - 0.01..ended + 0.01).contains(&(end - lifetime)), "{asked}");
        assert_eq!(renewal.interval.as_millis(), millis);
    }
}
