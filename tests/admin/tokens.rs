//! Creating, using and revoking tokens.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use cluster_test_support::{Process, app, checkout, free_port, until};
use serde_json::{Value, json};

use crate::fixtures::{PASSWORD, Visitor, each, edit_config, serve, user};

#[test]
fn a_token_is_printed_once_alone_and_kept_nowhere() {
    let (admin, _redis) = serve("");
    let create = "token create --user Ann@example.com --permission read_queue --permission read_job --queue a --expires 30d";
    let printed = admin.app.ctl(&Vec::from_iter(create.split(' '))).succeeds();
    let token = printed.strip_suffix('\n').unwrap();
    assert!(token.starts_with("clt_") && !token.contains(char::is_whitespace), "{printed:?}");
    assert_eq!(admin.call(token, "GET /user").is(200)["name"], "ann@example.com");
    admin.call(token, &format!("DELETE /tokens/{token}")).is(403);
    admin.api(&format!("GET /queues?token={token}")).send().is(401);
    admin.process.wait_for_events("request", 3);

    let listed: Value =
        serde_json::from_str(&admin.app.ctl(&["--json", "token", "list"]).succeeds()).unwrap();
    let lifetime =
        listed[0]["expires_at"].as_u64().unwrap() - listed[0]["created_at"].as_u64().unwrap();
    assert_eq!(lifetime / 10, 30 * 8640);
    let table = admin.app.ctl(&["token", "list"]).succeeds();
    assert!(table.contains("read_queue on queue a, read_job on queue a"), "{table}");
    let file = admin.state_file(&format!("tokens/{}.json", listed[0]["id"].as_str().unwrap()));
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let stored = std::fs::read_to_string(file).unwrap();
    for text in [stored, table, admin.process.output(), admin.app.read(".cluster/audit.log")] {
        assert!(!text.contains(&token[4..]), "{text}");
    }
}

#[test]
fn revoking_ends_requests_streams_and_sessions() {
    let (admin, _redis) = serve("");
    let (token, visitor) =
        (admin.token("--service ci --permission read_queue"), Visitor::of(&admin));
    visitor.request("POST", "/auth/token").body(json!({ "token": token })).send().is(200);
    assert_eq!(visitor.name(), "service:ci");
    let streams =
        [admin.api("GET /events").bearer(&token), visitor.request("GET", "/api/v1/events")];
    let streams = streams.map(|request| request.stream());

    let listing = admin.app.ctl(&["token", "list"]).succeeds();
    let id = listing.lines().nth(1).unwrap().split(' ').next().unwrap();
    admin.app.ctl(&["token", "revoke", id]).succeeds();
    admin.call(&token, "GET /queues").refuses(401, "revoked");
    visitor.get("/api/v1/queues").is(401);
    admin.call(&admin.master_token(), "POST /queues/late/pause").is(200);
    for mut stream in streams {
        assert!(stream.0.wait().success() && !stream.0.output().contains("late"));
    }
    assert!(admin.app.ctl(&["token", "revoke", id]).fails(1).contains("no token with that id"));
    assert!(
        admin
            .json_log("audit.log")
            .iter()
            .any(|it| it["action"] == "revoke_token" && it["details"]["id"] == id)
    );
}

#[test]
fn a_token_expires_and_a_persons_tokens_are_revoked_together() {
    let (admin, _redis) = serve("");
    let brief = admin.token("--user a@example.com --permission read_queue --expires 1s");
    let tokens = ["a", "a", "b"].map(|name| {
        admin.token(&format!("--user {name}@example.com --permission read_queue --expires never"))
    });
    until("the token expire", || admin.call(&brief, "GET /queues").status == 401);
    admin.call(&tokens[0], "GET /queues").is(200);
    admin.app.ctl(&["token", "revoke", "--user", "A@example.com"]).succeeds();
    assert_eq!(tokens.map(|token| admin.call(&token, "GET /queues").status), [401, 401, 200]);
}

#[test]
fn a_token_made_through_the_api_never_outgrows_its_maker() {
    let (admin, _redis) =
        serve(&user("ann@example.com", &["queue_reader on namespace a", "token_keeper on user"]));
    let ann = Visitor::of(&admin);
    ann.sign_in("ann@example.com", PASSWORD).is(200);
    let create = |wish: Value| ann.change("POST", "/api/v1/tokens").body(wish).send();
    create(json!({ "permissions": ["read_job"] })).refuses(403, "you do not hold read_job");
    create(json!({ "permissions": ["create_token"], "boundary": "user" }))
        .refuses(403, "only clusterctl");
    let made =
        create(json!({ "permissions": ["read_job"], "boundary": "queue", "name": "a:1" })).is(201);
    let token = made["token"].as_str().unwrap();
    admin.call(token, "GET /queues/a:1/jobs").is(200);
    admin.token("--user bob@example.com --permission read_job");
    assert_eq!(each(&ann.get("/api/v1/tokens").is(200)["tokens"], "owner"), ["ann@example.com"]);

    edit_config(&admin, "on namespace a", "on namespace b");
    until("the token lose what ann lost", || {
        admin.call(token, "GET /queues/a:1/jobs").status == 403
    });

    let parent = admin.master_token();
    let child = admin
        .api("POST /tokens")
        .bearer(&parent)
        .body(json!({ "permissions": ["observer"] }))
        .send()
        .is(201);
    admin.call(child["token"].as_str().unwrap(), "GET /queues").is(200);
    admin.app.ctl(&["token", "revoke", &parent]).succeeds();
    admin.call(child["token"].as_str().unwrap(), "GET /queues").is(401);
}

#[test]
fn the_demo_prints_a_link_that_signs_in() {
    let mut demo = Command::new(checkout().join("scripts/demo"));
    demo.args(["--", "--metrics-listen", &format!("127.0.0.1:{}", free_port())]);
    let binaries = Path::new(env!("CARGO_BIN_EXE_cluster")).parent().unwrap();
    let mut demo = Process::spawn(demo.env("DEMO_BINARIES", binaries));
    let link = demo.wait_for_line("/sign-in#token=");
    let (url, token) = link.split_once("/sign-in#token=").unwrap();
    let visitor = Visitor::with(url, Vec::new());
    visitor.request("POST", "/auth/token").body(json!({ "token": token })).send().is(200);
    assert_eq!(visitor.get("/api/v1/queues/mailers").is(200)["served"], true);
    assert!(demo.stop().success());
}

#[test]
fn a_bad_wish_for_a_token_is_refused_with_its_fix() {
    let app = app!();
    for (arguments, status, hint) in [
        ("--user a@b --permission admin_queue", 1, "did you mean"),
        ("--user nobody --permission read_job", 2, "no email address"),
        ("--permission read_job", 2, "--user"),
        ("--user a@b --permission read_job --expires soon", 2, "not a duration"),
        ("--user a@b --permission read_job --expires 0", 1, "at least a second"),
        ("--user a@b --permission read_job --namespace a:*", 1, "one plain name"),
    ] {
        let words = ["token", "create"].into_iter().chain(arguments.split(' '));
        let error = app.ctl(&Vec::from_iter(words)).fails(status);
        assert!(error.contains(hint), "{arguments}: {error}");
    }
    assert_eq!(app.ctl(&["--json", "token", "list"]).succeeds(), "[]\n");
}
