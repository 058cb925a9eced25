use std::time::{Duration, Instant};

use cluster_store::events::Subscription;
use cluster_store::{
    Connection, Payload, Pool, SHORT_TIMEOUT, Usage, known_queues, ping, push, redis,
};
use cluster_test_support::{PATIENCE, Redis, Signal, signal, until};
use serde_json::value::RawValue;

fn job(queue: &str) -> Payload {
    Payload::new("A::B", &RawValue::from_string("[1]".into()).unwrap(), queue)
}

fn push_one(pool: &Pool, queue: &str) -> cluster_store::Result<()> {
    pool.with(|connection| push(connection, &mut [job(queue)]))
}

fn pool(url: &str) -> Pool {
    Pool::new(&url.parse().unwrap(), 1, SHORT_TIMEOUT * 10)
}

#[test]
fn a_socket_an_acl_user_and_a_database_work_together() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("r.sock").display().to_string();
    let redis = Redis::start_with(&["--unixsocket", &socket]);
    redis.cli(&["ACL", "SETUSER", "ann", "on", ">s3/cret", "~*", "+@all", "-@dangerous"]);

    let url = format!("unix://ann:s3%2Fcret@{socket}?db=2");
    push_one(&pool(&url), "mail").unwrap();
    assert_eq!(redis.count(&["-n", "2", "LLEN", "queue:mail"]), 1);
    assert_eq!(known_queues(&url).unwrap(), ["mail"]);

    let refusal = ping(&format!("unix://ann:hunter2@{socket}")).unwrap_err().to_string();
    assert!(refusal.contains("WRONGPASS") && !refusal.contains("hunter2"), "{refusal}");
}

#[test]
fn redis_cluster_is_refused_by_name() {
    let bus = cluster_test_support::free_port().to_string();
    let redis = Redis::start_with(&["--cluster-enabled", "yes", "--cluster-port", &bus]);
    let refusal = ping(&format!("{}/1", redis.url())).unwrap_err().to_string();
    assert!(refusal.contains("Redis Cluster"), "{refusal}");
}

#[test]
fn a_pooled_connection_outlives_a_restart_and_counts_its_calls() {
    let mut redis = Redis::start();
    let (pool, before) = (pool(&redis.url()), Usage::of_this_thread());
    push_one(&pool, "a").unwrap();
    redis.kill();
    redis.revive();
    push_one(&pool, "a").unwrap();
    assert_eq!(redis.count(&["LLEN", "queue:a"]), 1);
    assert_eq!(before.elapsed().calls, 2);
}

#[test]
fn a_pipeline_has_one_deadline_however_its_replies_trickle_in() {
    let redis = Redis::start();
    let mut connection = Connection::open(&redis.url().parse().unwrap(), PATIENCE).unwrap();
    connection.set_call_timeout(Duration::from_millis(600));
    let mut pipeline = redis::pipe();
    (0..20).for_each(|_| _ = pipeline.blpop("empty", 0.2));
    let began = Instant::now();
    assert!(pipeline.exec(&mut connection).unwrap_err().is_timeout());
    assert!(began.elapsed() < Duration::from_secs(3), "{:?}", began.elapsed());
    connection.set_call_timeout(PATIENCE);
    redis::cmd("PING").exec(&mut connection).unwrap();
}

#[test]
fn a_subscription_outlasts_silence_but_not_a_server_that_stops_answering() {
    let redis = Redis::start();
    let mut subscription = Subscription::open(&redis.url().parse().unwrap(), PATIENCE).unwrap();
    let listener = std::thread::spawn(move || [subscription.receive(), subscription.receive()]);
    until("a ping", || redis.cli(&["CLIENT", "LIST"]).contains("cmd=ping"));
    redis.cli(&["PUBLISH", "cluster:events:0", "news"]);
    // Redis may answer the publisher before it writes to the subscriber.
    redis.cli(&["PING"]);
    signal(redis.pid(), Signal::SIGSTOP);
    let [first, second] = listener.join().unwrap();
    assert_eq!(first.unwrap(), b"news");
    assert!(second.unwrap_err().to_string().contains("silent"));
}
