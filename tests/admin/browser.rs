//! The dashboard in real Chromium.

use cluster_test_support::{Admin, Browser, Redis, app, until};
use serde_json::json;

use crate::fixtures::{PASSWORD, heartbeat, hold, serve, set_aside, user};
use crate::policy::{LABELLED, Service};
use crate::queues::CATALOG;
use crate::workers::GROUP;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

fn follow_link(admin: &Admin, token: &str) -> Browser {
    let browser = Browser::start();
    browser.open(&format!("{}/sign-in#token={token}", admin.url));
    browser.sees("Live");
    browser
}

fn rows_are(browser: &Browser, names: &[&str]) {
    let shown = "[...document.querySelectorAll('td.main .name')].map((cell) => cell.textContent)";
    browser.until(&format!("{shown}.join() === {}", json!(names.join(","))));
}

#[test]
fn an_operator_watches_and_controls_a_cluster_on_a_desktop_and_a_phone() {
    let redis = Redis::start();
    let admin = Admin::supervised(app!(), &redis, &format!("{CATALOG}{GROUP}"), &[]);
    heartbeat(&redis, "far:7:a", &["mailers"]);
    set_aside(&redis, "retry", "mailers", "failed");
    let token = admin.master_token();
    let browser = follow_link(&admin, &token);
    assert_eq!(browser.eval("location.hash"), "#/");
    browser.sees("limit 200 MB");
    browser.until("document.querySelectorAll('.plot .line').length === 5 && document.querySelector('.plot .limit')");
    redis.cli(&["SET", "stat:processed", "1234567"]);
    browser.sees("1,234,567");

    // By keyboard alone: the selector box, then the first queue's button.
    browser.click("Queues");
    rows_are(&browser, &["cronjob:prune", "mailers", "render"]);
    browser.press("/");
    // In one step, since half a selector is refused and that would count as a console error.
    browser.devtools("Input.insertText", json!({ "text": "urgency=high" }));
    rows_are(&browser, &["mailers", "render"]);
    browser.sees("1 that no group serves");
    browser.press(&[&Browser::TAB.repeat(3), Browser::ENTER].concat());
    browser.sees("Paused");
    assert_eq!(redis.cli(&["GET", "limit_fetch:pause:mailers"]), "1");
    assert_eq!(browser.eval("document.activeElement.ariaLabel"), "Resume mailers");
    admin.call(&token, "DELETE /queues/mailers/pause").is(200);
    browser.until("!document.body.innerText.includes('Paused')");

    browser.click("render");
    browser.click("Limits…");
    browser.type_into("[name=limit]", "3");
    browser.type_into("[name=blocking]", " ");
    browser.click("Save");
    browser.sees("Blocking");
    assert_eq!(redis.cli(&["GET", "limit_fetch:limit:render"]), "3");
    browser.click("Enqueue…");
    browser.type_into("[name=class]", "Render");
    browser.eval("document.querySelector('[name=args]').value = '[12345678901234567890123]'");
    browser.click("Enqueue");
    browser.click("Render");
    browser.sees("    12345678901234567890123\n");

    browser.click("Workers");
    browser.sees("running on mailers");
    browser.click("Restart urgent");
    admin.process.wait_for_events("worker ready", 2);
    browser.click("Tokens");
    browser.click("New token…");
    browser.type_into("[value=read_queue]", " ");
    browser.click("Create");
    browser.sees("clt_");
    admin
        .call(
            browser.eval("document.querySelector('pre').textContent").as_str().unwrap(),
            "GET /queues",
        )
        .is(200);

    let background = |scheme: &str| {
        let features = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
        browser.devtools("Emulation.setEmulatedMedia", features);
        browser.eval("getComputedStyle(document.body).backgroundColor")
    };
    assert_ne!(background("light"), background("dark"));
    browser.resize(360, 740);
    for (page, text) in [
        ("", "Busiest"),
        ("queues", "render"),
        ("queues/render", "Render"),
        ("workers", "far:7"),
        ("retry", "Failing"),
    ] {
        browser.open(&format!("{}/#/{page}", admin.url));
        browser.sees(text);
        assert!(browser.fits_its_width(), "{page}");
    }
    let foreign = "performance.getEntriesByType('resource').filter((it) => !it.name.startsWith(location.origin))";
    assert_eq!((browser.eval(foreign), browser.errors()), (json!([]), vec![]));

    admin.app.ctl(&["token", "revoke", &token]).succeeds();
    browser.until("location.pathname === '/sign-in'");
}

#[test]
fn a_person_signs_in_finds_jobs_and_sees_hostile_text_as_text() {
    let service = Service::start();
    service.answer("secret", 403, &json!({ "reason": MARKUP }).to_string());
    let (admin, redis) =
        serve(&(service.section(LABELLED) + &user("ann@example.com", &["queue_operator"])));
    crate::jobs::fill(&redis, 9000);
    let hostile = json!({
        "class": MARKUP, "args": [MARKUP], "queue": MARKUP, "jid": "hostile",
        "error_class": MARKUP, "error_message": MARKUP, "error_backtrace": [MARKUP],
    });
    redis.cli(&["ZADD", "dead", "1", &hostile.to_string()]);

    let browser = Browser::start();
    browser.open(&format!("{}/#/retry", admin.url));
    browser.type_into("[name=login]", "ann@example.com");
    browser.type_into("[name=password]", &format!("wrong{}", Browser::ENTER));
    browser.sees("the name or the password is wrong");
    browser.eval("document.querySelector('[name=password]').value = ''");
    browser.type_into("[name=password]", &format!("{PASSWORD}{}", Browser::ENTER));
    browser.sees("item 25.");
    assert!(!browser.text().contains("Workers") && browser.eval("document.cookie") == "");
    browser.click("Next");
    browser.sees("item 26.");
    browser.type_into(".search", "item 8999");
    rows_are(&browser, &["Bulk"]);
    browser.click("Retry job j8999");
    browser.sees("No job matches");
    assert_eq!(redis.count(&["LLEN", "queue:big"]), 9001);
    browser.eval("document.querySelector('.search').value = ''");
    browser.type_into(".search", "000.");
    browser.until("document.querySelectorAll('tbody tr').length === 9");
    browser.click("Retry all…");
    browser.sees("Retry 9 jobs?");
    browser.click("Retry");
    browser.sees("Retried 9 jobs.");
    assert_eq!(redis.count(&["LLEN", "queue:rare"]), 9);

    let only_the_logo = || assert_eq!(browser.eval("document.images.length"), 1);
    browser.click("Dead");
    rows_are(&browser, &[MARKUP]);
    only_the_logo();
    browser.eval("document.querySelector('td .name').click()");
    browser.sees("Payload");
    only_the_logo();
    let label = "document.querySelector('.classification')";
    let corner = format!(
        "((box) => box.top < 80 && box.right > innerWidth - 80)({label}.getBoundingClientRect())"
    );
    assert_eq!(
        browser.eval(&format!("[{label}.textContent, {corner}]")),
        json!(["internal", true])
    );
    browser.click("Delete job hostile");
    browser.click("Delete");
    until("the deletion", || redis.count(&["ZCARD", "dead"]) == 0);
    browser.sees("No jobs");

    browser.open(&format!("{}/#/queues/payroll", admin.url));
    browser.sees(MARKUP);
    only_the_logo();
    browser.open(&format!("{}/#/queues/mailers", admin.url));
    browser.until(&format!("{label}?.textContent === 'internal'"));
    browser.click("Sign out");
    browser.sees("Use a token");
}

#[test]
fn a_worker_that_cannot_reach_redis_is_not_shown_as_ready() {
    const WORKER: &str = r#"#!/bin/sh
while :; do
  read -r now _ </proc/uptime
  echo "{\"beat\": $now, \"redis_lost_at\": $(cat lost-at)}" >report.new
  mv report.new "$CLUSTER_REPORT_FILE"
  sleep 0.1
done
"#;
    let (app, redis) = (app!(), Redis::start());
    app.write("worker", WORKER);
    app.write("lost-at", "1700000000");
    let admin = Admin::supervised(app, &redis, "", &["a", "--", "./worker"]);
    let browser = follow_link(&admin, &admin.master_token());
    browser.sees("No Redis for");
    assert!(!browser.text().contains("Ready"));
    admin.app.write("lost-at", "null");
    browser.sees("Ready");
}

#[test]
fn held_jobs_show_on_their_queue_and_can_be_read_and_deleted() {
    let (admin, redis) = serve("");
    hold(&redis, "q", "Flood", &["first", "second"]);
    let browser = follow_link(&admin, &admin.master_token());
    browser.sees("Held");
    browser.click("Queues");
    browser.sees("2 held");
    browser.click("q");
    browser.sees("Held by a rule");
    browser.click("Flood");
    browser.sees("2 jobs");
    browser.click("Flood");
    browser.sees(r#""jid": "second""#);
    browser.click("Delete job second");
    browser.click("Delete");
    browser.sees("1 job");
    assert_eq!(redis.count(&["LLEN", "cluster:held:Flood q"]), 1);
}

#[test]
fn odd_names_neither_reorder_nor_squeeze_and_memory_goes_by_its_own_groups_limit() {
    let small = "[[group]]\nname = 'small'\nqueues = 'a'\ncommand = ['sleep', '600']\n\
        memory = { soft_limit = '50MB' }\n";
    let large = "[[group]]\nname = 'large'\nqueues = 'b'\nmemory = { soft_limit = '900MB' }\n\
        command = ['ruby', '-e', 'sleep']";
    let redis = Redis::start();
    let admin = Admin::supervised(app!(), &redis, &[small, large].concat(), &[]);
    let long = "q".repeat(400);
    set_aside(&redis, "retry", &long, "long");
    set_aside(&redis, "retry", "pay\u{202e}llor", "turned");
    let browser = follow_link(&admin, &admin.master_token());
    browser.sees("largest, in large, limit 900 MB");
    for page in ["Queues", "Retries"] {
        browser.click(page);
        browser.sees(&long);
        browser.sees(r"pay\u202ellor");
        assert!(browser.fits_its_width() && !browser.text().contains('\u{202e}'), "{page}");
    }
    let widths = "[...document.querySelectorAll('td.main')].map((it) => it.clientWidth)";
    assert_eq!(browser.eval(&format!("Math.min(...{widths}) > 150")), true);
}
