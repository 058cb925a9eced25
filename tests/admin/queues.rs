//! Listing and steering queues.

use serde_json::{Value, json};

use crate::fixtures::{each, heartbeat, serve};

pub(crate) const CATALOG: &str = "
[[queue]]
name = 'mailers'
urgency = 'high'
[[queue]]
name = 'render'
urgency = 'high'
resource_boundary = 'cpu'
[[queue]]
name = 'cronjob:prune'
urgency = 'low'
";

#[test]
fn a_selector_lists_the_matching_queues_and_whether_anyone_serves_them() {
    let (admin, redis) = serve(CATALOG);
    heartbeat(&redis, "far:7:a", &["mailers"]);
    redis.enqueue("a/b c", "A", json!([]));
    let token = admin.master_token();
    let select = |text: &str| {
        admin
            .api("GET /queues")
            .args(["--get", "--data-urlencode", &format!("selector={text}")])
            .bearer(&token)
            .send()
    };
    for (selector, names) in [
        ("", &["a/b c", "cronjob:prune", "mailers", "render"][..]),
        ("urgency=high&resource_boundary!=cpu", &["mailers"]),
        ("cronjob, render, unknown", &["cronjob:prune", "render"]),
    ] {
        assert_eq!(each(&select(selector).is(200)["queues"], "name"), names, "{selector}");
    }
    let urgent = select("urgency=high").is(200)["queues"].take();
    let facts = |queue: &Value| json!([queue["served"], queue["busy"], queue["controls_ignored"]]);
    assert_eq!(
        [facts(&urgent[0]), facts(&urgent[1])],
        [json!([true, 1, true]), json!([false, 0, false])]
    );
    select("urgncy=high").refuses(400, "column 1");
    assert!(select("urgency=hihg").is(200)["warnings"][0].as_str().unwrap().contains("`high`"));
    assert_eq!(admin.call(&token, "GET /queues/a%2Fb%20c").is(200)["size"], 1);
    admin.call(&token, "GET /queues/unknown").is(404);
}

#[test]
fn pauses_limits_and_blocks_land_in_the_keys_that_workers_read() {
    let (admin, redis) = serve(CATALOG);
    let token = admin.master_token();
    let update = |body: Value| admin.api("PATCH /queues/mailers").bearer(&token).body(body).send();
    let key = |name: &str| redis.cli(&["GET", &format!("limit_fetch:{name}:mailers")]);
    update(json!({ "limit": 5, "process_limit": 2, "blocking": true, "block_except": ["render"] }))
        .is(200);
    assert_eq!(["limit", "process_limit", "block"].map(key), ["5", "2", "render"]);
    let queue = update(json!({ "limit": null, "paused": true })).is(200);
    assert_eq!(
        json!([queue["limit"], queue["process_limit"], queue["paused"], queue["blocking"]]),
        json!([null, 2, true, true])
    );
    update(json!({ "limit": 1, "blocking": true, "block_except": ["a,b"] })).refuses(400, "comma");
    update(json!({ "limit": -1 })).is(400);
    update(json!({ "reset": ["process_limit"], "blocking": false })).is(200);
    assert_eq!(["limit", "process_limit", "block", "pause"].map(key), ["", "", "", "1"]);

    assert_eq!(admin.call(&token, "DELETE /queues/mailers/pause").is(200)["paused"], false);
    let pause =
        admin.api("POST /queues/mailers/pause").bearer(&token).body(json!({ "seconds": 600 }));
    assert!(pause.send().is(200)["paused_until"].is_u64());
    assert!((400..=600).contains(&redis.count(&["TTL", "limit_fetch:pause:mailers"])));
}
