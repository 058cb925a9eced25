//! Redis over TLS, as an ACL user, and behind Sentinel.

use cluster_test_support::{Process, Redis, app, free_port, run, tool, until};
use cluster_worker::Client;

use crate::stage::{Stage, working};

#[test]
fn jobs_run_over_mutual_tls_as_a_restricted_user_in_another_database() {
    let files = app!();
    let openssl = |words: &str| {
        run(tool("openssl").args(words.split(' ')).current_dir(files.path())).succeeds()
    };
    let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    openssl(&format!("{new} -subj /CN=ca -keyout ca.key -out ca.pem"));
    openssl(&format!(
        "{new} -subj /CN=peer -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    ));
    let [ca, cert, key] =
        ["ca", "cert", "key"].map(|name| format!("{}/{name}.pem", files.path().display()));
    let port = free_port().to_string();
    let stage = Stage::on(Redis::start_with(&[
        "--tls-port",
        &port,
        "--tls-ca-cert-file",
        &ca,
        "--tls-cert-file",
        &cert,
        "--tls-key-file",
        &key,
    ]));
    stage.redis.cli(&[
        "ACL",
        "SETUSER",
        "jobs",
        "on",
        ">hunter2",
        "~*",
        "&*",
        "+@all",
        "-@dangerous",
        "+info",
    ]);

    let untrusting =
        format!("rediss://jobs:hunter2@127.0.0.1:{port}/3?cert_file={cert}&key_file={key}");
    let refusal = run(stage.puppet(&[]).env("REDIS_URL", &untrusting)).fails(1);
    assert!(refusal.contains("certificate") && !refusal.contains("hunter2"), "{refusal}");

    let url = format!("{untrusting}&ca_file={ca}");
    let mut worker = working(stage.puppet(&[]).env("REDIS_URL", &url));
    let client = Client::new(&url).unwrap();
    for (done, name) in ["first", "after a sleep"].into_iter().enumerate() {
        client.prepare_class("Note").push((name,)).unwrap();
        stage.wait_for("end", done + 1);
    }
    assert!(worker.stop().success());
    assert_eq!(stage.redis.count(&["-n", "3", "GET", "stat:processed"]), 2);
    assert!(!worker.output().contains("hunter2") && !worker.output().contains("WARN"));
    assert_eq!(stage.redis.cli(&["ACL", "LOG"]), "");
}

#[test]
fn a_worker_follows_sentinel_to_the_new_master_with_the_job_it_holds() {
    let mut stage = Stage::on(Redis::start_with(&["--repl-diskless-sync-delay", "0"]));
    let master = stage.redis.port().to_string();
    let replica = Redis::start_with(&["--replicaof", "127.0.0.1", &master]);
    until("replication", || replica.cli(&["INFO", "replication"]).contains("link_status:up"));
    let port = free_port();
    let config = format!(
        "bind 127.0.0.1\nport {port}\nrequirepass secret\nsentinel monitor main 127.0.0.1 {master} 1\n\
         sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 5000\n"
    );
    let config = stage.app.write("sentinel.conf", config);
    let sentinel = Process::spawn(tool("redis-server").arg(config).arg("--sentinel"));
    sentinel.wait_for_line("+slave");

    let absent = free_port();
    let url = format!(
        "redis+sentinel://127.0.0.1:{absent},127.0.0.1:{port}/main?sentinel_password=secret"
    );
    let _worker = working(stage.puppet(&[]).env("REDIS_URL", &url));
    let client = Client::new(&url).unwrap();
    client.prepare_class("Hold").push(("held",)).unwrap();
    stage.wait_for("start", 1);
    until("the claim on the replica", || !replica.cli(&["KEYS", "cluster:claims:*"]).is_empty());
    stage.redis.kill();
    stage.release(None);
    sentinel.wait_for_line("+switch-master");

    client.prepare_class("Note").push(("after",)).unwrap();
    assert_eq!(stage.wait_for("end", 2), ["held", "after"]);
    stage.redis = replica;
    stage.wait_until_nothing_is_claimed();
    assert_eq!(stage.names("start").len(), 2);
}

#[test]
fn an_evicting_policy_draws_one_warning_unless_redis_does_not_tell() {
    let stage = Stage::new();
    let warnings = || {
        let mut worker = stage.start_vigilant(&[]);
        let beat = || stage.redis.cli(&["ZRANGE", "cluster:owners", "0", "0", "WITHSCORES"]);
        for _ in 0..2 {
            let last = beat();
            until("a beat", || beat() != last);
        }
        assert!(worker.stop().success());
        assert!(!worker.output().contains("failing"), "{}", worker.output());
        worker.events("maxmemory-policy").len()
    };
    assert_eq!(warnings(), 0);
    stage.redis.cli(&["CONFIG", "SET", "maxmemory-policy", "volatile-lru"]);
    assert_eq!(warnings(), 1);
    stage.redis.cli(&["ACL", "SETUSER", "default", "-info"]);
    assert_eq!(warnings(), 0);
}
