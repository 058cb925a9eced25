use cluster_store::claims::{ClaimSession, Demand, Disposition};
use cluster_store::limits::{self, Setting};
use cluster_store::recover;
use cluster_test_support::Redis;

use crate::rig::{Player, connect, fill, names};

const LIMIT: [&str; 2] = ["GET", "limit_fetch:limit:a"];

#[test]
fn a_limit_counts_jobs_that_ran_before_it_was_set_and_survives_a_pause() {
    let redis = Redis::start();
    let operator = &mut connect(&redis);
    fill(&redis, "a", 9);
    let mut player = Player::join(&redis, "one", &["a"]);
    player.claim(3);
    limits::set_limit(operator, "a", Some(2)).unwrap();
    player.settle(1, Disposition::Done);
    assert_eq!(player.exchange(&[], Demand { wanted: 5, prefetch: 0 }).stalled, ["a"]);

    limits::pause(operator, "a", None).unwrap();
    player.settle(2, Disposition::Done);
    assert!(player.claim(5).is_empty());
    limits::unpause(operator, "a").unwrap();
    assert_eq!(player.claim(5), ["a4", "a5"]);
    let controls = limits::controls(operator, "a").unwrap();
    assert_eq!((controls.paused, controls.limit, controls.busy), (false, Some(2), 2));
}

#[test]
fn a_process_limit_spans_the_lanes_of_one_owner_only() {
    let redis = Redis::start();
    fill(&redis, "a", 9);
    limits::set_process_limit(&mut connect(&redis), "a", Some(3)).unwrap();
    let mut player = Player::join(&redis, "one", &["a"]);
    assert_eq!(player.claim(2).len(), 2);
    player.claims = ClaimSession::new("one", 1, 10);
    assert_eq!(player.claim(5).len(), 1);
    assert_eq!(Player::join(&redis, "two", &["a"]).claim(5).len(), 3);
}

#[test]
fn a_blocking_group_lets_only_higher_queues_and_its_own_start() {
    let redis = Redis::start();
    let operator = &mut connect(&redis);
    for queue in ["b", "c"] {
        limits::block(operator, queue, &names(&["b", "c"])).unwrap();
    }
    let queues = ["a", "b", "c", "d"];
    let (mut one, mut two) =
        (Player::join(&redis, "1", &queues), Player::join(&redis, "2", &queues));
    fill(&redis, "b", 1);
    fill(&redis, "d", 9);
    assert_eq!(one.claim(5), ["b1"]);
    fill(&redis, "a", 1);
    fill(&redis, "c", 1);
    assert_eq!(two.claim(5), ["a1", "c1"]);
    one.settle(1, Disposition::Done);
    assert_eq!(one.exchange(&[], Demand { wanted: 1, prefetch: 0 }).blocking, ["c"]);
    two.settle(2, Disposition::Done);
    let reply = one.exchange(&[], Demand { wanted: 1, prefetch: 5 });
    assert_eq!(reply.jobs.len(), 1, "nothing is prefetched below a blocking queue");
}

#[test]
fn the_operator_wins_over_the_config_until_a_reset() {
    let redis = Redis::start();
    let operator = &mut connect(&redis);
    let (mut player, _) = Player::join_with(&redis, "1", &["a"], Some(5));
    limits::set_limit(operator, "a", None).unwrap();
    player.renew();
    let (_, renewal) = Player::join_with(&redis, "2", &["a"], Some(7));
    assert_eq!((redis.cli(&LIMIT), renewal.overridden), (String::new(), names(&LIMIT[1..])));
    assert_eq!(limits::overridden(operator, "a").unwrap(), [Setting::Limit]);
    limits::reset(operator, "a", Setting::Limit).unwrap();
    assert_eq!(redis.cli(&LIMIT), "7");

    // As the gem's API would set it.
    redis.cli(&["SET", LIMIT[1], "1"]);
    Player::join_with(&redis, "3", &["a"], Some(9));
    assert_eq!(redis.cli(&LIMIT), "1");
}

#[test]
fn the_newest_config_holds_for_as_long_as_a_worker_has_it() {
    let redis = Redis::start();
    let (mut old, _) = Player::join_with(&redis, "old", &["a"], Some(5));
    Player::join_with(&redis, "new", &["a"], Some(7));
    let mut plain = Player::join(&redis, "plain", &["a"]);
    old.renew();
    assert_eq!(redis.cli(&LIMIT), "7");
    recover(&redis.url(), "new", false).unwrap();
    plain.renew();
    assert_eq!(redis.cli(&LIMIT), "5");

    redis.cli(&["FLUSHDB"]);
    old.renew();
    assert_eq!(redis.cli(&LIMIT), "5");
    recover(&redis.url(), "old", false).unwrap();
    plain.renew();
    assert_eq!(redis.cli(&LIMIT), "");
}

#[test]
fn slots_of_the_dead_are_freed_and_those_of_the_living_kept() {
    let redis = Redis::start();
    fill(&redis, "a", 9);
    let (mut player, _) = Player::join_with(&redis, "one", &["a"], Some(3));
    redis.cli(&["RPUSH", "limit_fetch:probed:a", "dead", "alive", "one"]);
    redis.cli(&["SET", "limit:heartbeat:alive", "1"]);
    assert!(player.claim(5).is_empty());
    assert_eq!(player.owner.evict(&mut player.connection, &names(&["a"])).unwrap(), ["alive"]);
    assert_eq!(player.claim(5).len(), 2);

    redis.cli(&["DEL", "limit_fetch:probed:a"]);
    player.renew();
    assert_eq!(redis.cli(&["LRANGE", "limit_fetch:probed:a", "0", "-1"]), "one\none");
}

#[test]
fn a_pause_made_through_sidekiq_pro_holds_shows_and_can_be_ended() {
    let redis = Redis::start();
    let queues: Vec<String> = (0..100).map(|n| format!("q{n}")).collect();
    let mut player =
        Player::join(&redis, "one", &Vec::from_iter(queues.iter().map(String::as_str)));
    for queue in &queues {
        fill(&redis, queue, 1);
        redis.cli(&["SADD", "paused", queue]);
    }
    limits::unpause(&mut player.connection, "q70").unwrap();
    assert_eq!(player.claim(5), ["q701"]);

    limits::pause(&mut player.connection, "q0", Some(std::time::Duration::from_secs(60))).unwrap();
    let shown = cluster_store::inspect::queues(&mut player.connection, &["q0", "q70"]).unwrap();
    assert_eq!((shown[0].paused, shown[0].resumes_in, shown[1].paused), (true, None, false));
    assert!(limits::controls(&mut player.connection, "q1").unwrap().paused);

    redis.cli(&["SET", "paused", "an app's own"]);
    limits::unpause(&mut player.connection, "q0").unwrap();
    assert_eq!(player.claim(2), ["q01", "q11"]);
}
