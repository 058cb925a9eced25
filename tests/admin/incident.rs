//! An incident from alarm to clean-up, in real Chromium, on real Sidekiq, under a prefix behind nginx.

use cluster_test_support::{Admin, Browser, Redis, app, free_port, until};
use serde_json::json;

use crate::fixtures::nginx;

const APP: &str = r#"
require "sidekiq"
class SyncContact
  include Sidekiq::Worker
  sidekiq_retry_in { 1800 }
  def perform(_) = sleep(0.3) && raise(IOError, "the CRM answers 503")
end
class SendReceipt
  include Sidekiq::Worker
  def perform(_) = Sidekiq.redis { |redis| redis.incr("receipts") }
end
class Export
  include Sidekiq::Worker
  def perform = wait_for_a_lock
  def wait_for_a_lock = sleep
end
"#;

const FLOOD: &str = r#"
    redis.call('SADD', 'queues', 'default')
    for n = 1, 3000 do
      local class = n % 100 == 0 and 'SendReceipt' or 'SyncContact'
      redis.call('LPUSH', 'queue:default', string.format(
        '{"class":"%s","args":[%d],"queue":"default","jid":"j%d","retry":true,"enqueued_at":%s}',
        class, n, n, ARGV[1]))
    end"#;

#[test]
fn an_operator_finds_a_flooding_class_pauses_it_postpones_its_jobs_and_ends_a_stuck_one() {
    let (app, redis, port) = (app!(), Redis::start(), free_port());
    app.write("app.rb", APP);
    let url = format!("http://127.0.0.1:{port}/ops/jobs");
    let metrics = free_port().to_string();
    let args =
        ["default", "-r", "./app.rb", "-c3", "--reliable-fetch", "--metrics-listen", &metrics];
    let admin = Admin::supervised(app, &redis, &format!("url = '{url}'"), &args);
    let upstream = format!("proxy_pass {}/;", admin.url);
    let _proxy = nginx(
        &format!("server {{ listen 127.0.0.1:{port}; location /ops/jobs/ {{ {upstream} }} }}"),
        port,
    );
    let browser = Browser::start();
    browser.open(&format!("{url}/sign-in#token={}", admin.master_token()));
    browser.sees("Busiest queues");

    redis.enqueue("default", "Export", json!([]));
    redis.cli(&["EVAL", FLOOD, "0", &cluster_store::now().to_string()]);
    browser.click("Classes");
    browser.until(r"/^SyncContact[^]*100%/.test(document.querySelector('tbody tr')?.innerText)");
    browser.click("SyncContact");
    browser.sees("the CRM answers 503");

    browser.click("Pause SyncContact");
    browser.sees("Paused");
    until("the healthy jobs", || redis.count(&["GET", "receipts"]) == 30);
    let count = |command: &str, key: &str| redis.count(&[command, key]);
    until("every other job to be held or to have failed", || {
        count("LLEN", "cluster:held:SyncContact default") + count("ZCARD", "retry") == 2970
    });
    let failed = count("ZCARD", "retry");
    browser.click("Postpone all…");
    browser.sees("Postpone 2,970 jobs?");
    assert_eq!(
        browser.eval("document.querySelector('dialog tbody').innerText"),
        "SyncContact\t2,970"
    );
    browser.click("Postpone");
    browser.sees("Postponed 2,970 jobs.");
    assert_eq!([count("ZCARD", "retry"), count("ZCARD", "schedule")], [failed, 2970 - failed]);
    browser.click("Resume SyncContact");
    browser.until("!document.body.innerText.includes('Paused')");
    assert_eq!(redis.cli(&["KEYS", "cluster:h[eo]ld*"]), "");

    // A filter survives a reload, and on a phone a retry still shows its error.
    browser.click("Errors");
    browser.click(&format!("Retries of SyncContact: {}", with_commas(failed)));
    browser.until("location.hash === '#/retry?class=SyncContact&error=IOError'");
    browser.resize(360, 740);
    browser.reload();
    browser.sees("IOError: the CRM answers 503");
    assert_eq!(browser.eval("document.querySelector('.exact').value"), "SyncContact");
    let link = browser.eval("document.querySelector('td .name').href");
    browser.type_into("tbody [type=checkbox]", " ");
    browser.click("Kill ticked…");
    browser.sees("Kill 1 job?");
    browser.click("Kill");
    browser.sees("Killed 1 job.");
    browser.open(link.as_str().unwrap());
    browser.until("document.querySelector('dd a[href=\"#/dead\"]')");

    browser.resize(1280, 900);
    browser.click("Workers");
    browser.click("Export");
    browser.sees("wait_for_a_lock");
    browser.click(&format!(
        "Cancel job {}",
        browser.eval("location.hash.split('/')[2]").as_str().unwrap()
    ));
    browser.click("Cancel the job");
    until("its end", || redis.cli(&["ZRANGE", "dead", "0", "-1"]).contains("Cluster::Cancelled"));
    browser.click("Workers");
    browser.sees("default #0 replaced: cancel");

    browser.click("Overview");
    browser.reload();
    browser.until("document.querySelector('.plot .mark.warn')");
    browser.resize(360, 740);
    for (page, text) in [
        ("classes", "SendReceipt"),
        ("classes/SyncContact", "IOError"),
        ("errors", "IOError"),
        ("workers", "replaced"),
        ("settings", "password_sign_in"),
    ] {
        browser.open(&format!("{url}/#/{page}"));
        browser.sees(text);
        assert!(browser.fits_its_width(), "{page}");
    }
}

#[test]
fn clearing_a_queue_first_counts_all_of_its_jobs_whatever_the_search_shows() {
    let redis = Redis::start();
    let admin = Admin::start(app!(), &redis, "");
    for class in ["Wanted", "Other", "Other"] {
        redis.enqueue("q", class, json!([]));
    }
    let browser = Browser::start();
    browser.open(&format!("{}/sign-in#token={}", admin.url, admin.master_token()));
    browser.sees("Busiest queues");
    browser.open(&format!("{}/#/queues/q?search=Wanted", admin.url));
    browser.click("Clear…");
    browser.sees("Delete 3 jobs?");
    let counts = browser.eval("document.querySelector('dialog tbody').innerText");
    assert_eq!(counts, "Other\t2\nWanted\t1");
    browser.click("Delete");
    browser.sees("Deleted 3 jobs.");
    assert_eq!(redis.count(&["LLEN", "queue:q"]), 0);

    browser.click("Pause for…");
    browser.press("5");
    assert_eq!(browser.eval("document.querySelector('[name=minutes]').value"), "5");
}

fn with_commas(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", number / 1000, number % 1000),
    }
}
