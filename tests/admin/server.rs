//! Starting, TLS, bounds and faults.

use std::io::{Read, Write};
use std::net::TcpStream;

use cluster_test_support::{Admin, Curl, PATIENCE, Redis, app, run, until};
use serde_json::json;

use crate::fixtures::{Visitor, serve};
use crate::pki::Authority;

#[test]
fn tls_is_built_in_and_takes_a_renewed_certificate() {
    let (old, new) = (Authority::new(), Authority::new());
    let (admin, _redis) = serve(&old.tls_section());
    let (url, token) = (admin.url.replace("http:", "https:"), admin.master_token());
    let answer = Visitor::with(&url, old.trust())
        .request("POST", "/auth/token")
        .body(json!({ "token": token }))
        .send();
    let cookie = answer.header("set-cookie");
    assert!(cookie.starts_with("__Host-") && cookie.ends_with("; Secure"), "{answer:?}");
    assert_eq!(answer.header("strict-transport-security"), "");
    let on_443 = Visitor::with(&url, old.trust()).request("GET", "/").header("Host", "127.0.0.1");
    assert!(on_443.send().header("strict-transport-security").starts_with("max-age"));
    assert_eq!(admin.call(&token, "GET /queues").status, 0);

    for file in ["server.pem", "server.key"] {
        // As a Windows editor would save it.
        let text = std::fs::read_to_string(new.path(file)).unwrap().replace('\n', "\r\n");
        let utf16: Vec<u8> =
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        std::fs::write(old.path(file), utf16).unwrap();
    }
    until("the new certificate", || Visitor::with(&url, new.trust()).get("/sign-in").status == 200);
}

#[test]
fn a_bad_start_says_why_and_exits_2() {
    let (app, ca, redis) = (app!(), Authority::new(), Redis::start());
    let taken = redis.port().to_string();
    let fails = |config: &str, listen: &str| {
        app.write("cluster.toml", config);
        run(app.command("cluster-admin").args(["--redis-url", &redis.url(), "--listen", listen]))
            .fails(2)
    };
    let damaged = "[[admin.user]]\nemail = 'a@b'\npassword_hash = '$argon2id$v=19$m=x$!$!'";
    for (config, listen, hint) in [
        (String::new(), format!("0.0.0.0:{taken}"), "allow_plain_http"),
        (String::new(), taken.clone(), "cannot listen on"),
        (ca.tls_section().replace("server.key", "ca.key"), "0".into(), "is not the key of"),
        (ca.tls_section().replace("server.pem", "server.key"), "0".into(), "holds no certificate"),
        (damaged.to_owned(), "0".into(), "the password_hash of a@b is damaged"),
    ] {
        let error = fails(&config, &listen);
        assert!(error.starts_with("cluster-admin: ") && error.contains(hint), "{error}");
    }
    app.write(
        "cluster.toml",
        "[admin]\nlisten = 8083\n[admin.tls]\ncertificate = 'gone.pem'\nkey = 'gone.key'",
    );
    let error = run(&mut app.cluster(&["--check", "a", "--", "true"])).fails(2);
    assert!(error.contains("gone.pem"), "{error}");
}

#[test]
fn oversized_and_malformed_requests_are_refused() {
    let (admin, redis) = serve("history = false");
    let token = admin.master_token();
    let enqueue = || admin.api("POST /queues/a/jobs").bearer(&token);
    let huge = json!({ "class": "A", "args": ["x".repeat(1 << 20)] });
    enqueue().body(&huge).send().is(413);
    enqueue().header("Transfer-Encoding", "chunked").body(&huge).send().is(413);
    Curl::new("POST", &format!("{}/auth/password", admin.url))
        .body("x".repeat(5000))
        .send()
        .is(413);
    assert!([0, 431].contains(&enqueue().header("X-Padding", &"x".repeat(100_000)).send().status));
    let deep = format!(r#"{{"class":"A","args":{}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
    for (body, hint) in [
        (&*deep, "nested over 100 deep"),
        (r#"{"class":"A","args":{}}"#, "an array of arguments"),
        (r#"{"class":"A","queue":"b"}"#, "unknown field `queue`"),
        (r#"["A"]"#, "a JSON object"),
        (r#"{"class":"A","in_seconds":-1}"#, "in_seconds"),
    ] {
        enqueue().body(body).send().refuses(400, hint);
    }
    admin.call(&token, "POST /queues/a%0Ab/pause").refuses(400, "control character");
    admin.call(&token, "POST /queues/a/pause?seconds=5").refuses(400, "bad query");
    assert_eq!(admin.call(&token, "PUT /queues/a").header("allow"), "GET, PATCH");
    Curl::new("GET", &format!("{}/assets/../cluster.toml", admin.url))
        .args(["--path-as-is"])
        .send()
        .is(404);
    assert_eq!(redis.count(&["DBSIZE"]), 0);
}

#[test]
fn idle_connections_are_bounded_and_lock_nobody_out() {
    let (admin, _redis) = serve("");
    let token = admin.master_token();
    let stream = admin.api("GET /events").bearer(&token).stream();
    let connect = |_| {
        let mut socket = TcpStream::connect(("127.0.0.1", admin.port)).unwrap();
        socket.write_all(b"GET / HT").unwrap();
        socket
    };
    let mut idle: Vec<TcpStream> = (0..560).map(connect).collect();
    admin.call(&token, "POST /queues/a/pause").is(200);
    stream.wait_for("queue", |_| true);
    let descriptors =
        std::fs::read_dir(format!("/proc/{}/fd", admin.process.pid())).unwrap().count();
    assert!(descriptors < 540, "{descriptors}");
    idle[0].set_read_timeout(Some(PATIENCE)).unwrap();
    let end = idle[0].read(&mut [0]).map_err(|error| error.kind());
    assert!(matches!(end, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)), "{end:?}");
}

#[test]
fn it_starts_without_redis_and_recovers_by_itself() {
    let mut redis = Redis::start();
    redis.kill();
    let mut admin = Admin::start(app!(), &redis, "");
    let token = admin.master_token();
    admin.call(&token, "GET /queues").refuses(503, "cannot reach Redis");
    redis.revive();
    admin.process.wait_for_event("events are back");
    let mut stream = admin.api("GET /events").bearer(&token).stream();

    redis.kill();
    stream.wait_for("fault", |_| true);
    redis.revive();
    admin.process.wait_for_events("events are back", 2);
    until("a second snapshot", || stream.events("snapshot").len() == 2);
    admin.call(&token, "POST /queues/a/pause").is(200);
    stream.wait_for("queue", |event| event["action"] == "paused");
    assert!(admin.process.stop().success() && stream.0.wait().success());
}

#[test]
fn every_change_is_audited_and_none_is_made_without_the_log() {
    let (admin, redis) = serve("");
    let token = admin.token("--user ann@example.com --permission queue_operator --queue a");
    let job = json!({ "class": "A", "args": ["private"] });
    let created = admin
        .api("POST /queues/a/jobs")
        .bearer(&token)
        .header("X-Request-Id", "r-1")
        .body(job)
        .send()
        .is(201);
    admin.call(&token, "GET /queues").is(200);
    admin.call(&token, "POST /queues/b/pause").is(403);
    let [minted, enqueued, refused] = <[_; 3]>::try_from(admin.json_log("audit.log")).unwrap();
    assert_eq!(
        [&enqueued["action"], &enqueued["actor"], &enqueued["correlation_id"]],
        ["create_job", "ann@example.com", "r-1"]
    );
    assert_eq!(
        (&enqueued["details"]["jid"], &enqueued["token_id"]),
        (&created["jid"], &minted["details"]["id"])
    );
    assert!(!enqueued.to_string().contains("private"));
    assert_eq!(
        (&refused["path"], &refused["status"]),
        (&json!("/api/v1/queues/b/pause"), &json!(403))
    );

    std::fs::remove_file(admin.state_file("audit.log")).unwrap();
    std::fs::create_dir(admin.state_file("audit.log")).unwrap();
    admin.call(&token, "DELETE /queues/a/jobs").is(500);
    assert_eq!(redis.count(&["LLEN", "queue:a"]), 1);
}

#[test]
fn the_openapi_description_has_the_types_of_the_real_answers() {
    let (admin, redis) = serve("");
    redis.enqueue("a", "A", json!([]));
    let token = admin.master_token();
    let description = admin.call(&token, "GET /openapi.json").is(200);
    let printed = run(admin.app.command("cluster-admin").arg("openapi")).succeeds();
    assert_eq!(serde_json::from_str::<serde_json::Value>(&printed).unwrap(), description);
    for reference in printed.split(r##""$ref": "#"##).skip(1) {
        assert!(description.pointer(reference.split('"').next().unwrap()).is_some(), "{reference}");
    }
    let names =
        |object: &serde_json::Value| Vec::from_iter(object.as_object().unwrap().keys().cloned());
    let queue = admin.call(&token, "GET /queues/a").is(200);
    assert_eq!(names(&description["components"]["schemas"]["Queue"]["properties"]), names(&queue));
    let listing = &description["paths"]["/api/v1/jobs/{set}"]["get"]["parameters"];
    let parameters = ["set", "class", "cursor", "error", "limit", "queue", "search", "redis"];
    assert_eq!(crate::fixtures::each(listing, "name"), parameters);
}

#[test]
fn the_openapi_description_has_the_bounds_that_the_server_enforces() {
    let (admin, _redis) = serve("");
    let token = admin.master_token();
    let paths = admin.call(&token, "GET /openapi.json").is(200)["paths"].take();
    let parameter = |path: &str, name: &str| {
        let all = paths[format!("/api/v1{path}")]["get"]["parameters"].as_array().unwrap();
        all.iter().find(|it| it["name"] == name).unwrap()["schema"].clone()
    };
    for (path, name) in [("/jobs/{set}", "limit"), ("/classes", "minutes")] {
        let [least, most] =
            ["minimum", "maximum"].map(|it| parameter(path, name)[it].as_u64().unwrap());
        let line = |value| format!("GET {}?{name}={value}", path.replace("{set}", "dead"));
        let statuses =
            [least - 1, least, most, most + 1].map(|it| admin.call(&token, &line(it)).status);
        assert_eq!(statuses, [400, 200, 200, 400], "{name}");
    }
    let longest = parameter("/queues/{name}", "name")["maxLength"].as_u64().unwrap() as usize;
    let pause = |length| admin.call(&token, &format!("POST /queues/{}/pause", "q".repeat(length)));
    assert_eq!([pause(longest).status, pause(longest + 1).status], [200, 400]);

    for (line, route, field, bound) in [
        ("PATCH /queues/a", "/queues/{name}", "limit", "maximum"),
        ("POST /queues/a/pause", "/queues/{name}/pause", "seconds", "exclusiveMinimum"),
        ("POST /queues/a/pause", "/queues/{name}/pause", "seconds", "exclusiveMaximum"),
    ] {
        let method = line.split(' ').next().unwrap().to_lowercase();
        let body = &paths[format!("/api/v1{route}")][method]["requestBody"]["content"];
        let mut beyond = body["application/json"]["schema"]["properties"][field][bound].clone();
        if bound == "maximum" {
            beyond = (beyond.as_u64().unwrap() + 1).into();
        }
        assert!(beyond.is_number(), "{field} has no {bound}");
        admin.api(line).bearer(&token).body(json!({ field: beyond })).send().is(400);
    }
}

#[test]
fn a_prefix_holds_whether_or_not_the_proxy_removes_it() {
    let ann = crate::fixtures::user("ann@example.com", &["observer"]);
    let (admin, _redis) = serve(&format!("url = 'http://127.0.0.1:{{port}}/ops/jobs/'\n{ann}"));
    let visitor = Visitor::with(&format!("{}/ops/jobs", admin.url), Vec::new());
    assert_eq!(visitor.get(&format!("{}/ops/jobs", admin.url)).header("location"), "/ops/jobs/");
    let page = visitor.request("GET", "/").args(["--location"]).send();
    assert!(page.text.contains(r#"src="assets/sign-in.js""#), "{page:?}");
    let signed_in = visitor.sign_in("ann@example.com", crate::fixtures::PASSWORD);
    assert!(signed_in.header("set-cookie").contains("; Path=/ops/jobs;"));
    assert_eq!(visitor.name(), "ann@example.com");
    admin.call(&admin.master_token(), "GET /queues").is(200);
    assert_eq!(visitor.get(&format!("{}/ops/jobsapi/v1/user", admin.url)).status, 404);
}
