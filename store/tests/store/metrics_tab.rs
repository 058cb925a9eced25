//! The keys of Sidekiq's Metrics tab, at a time when every part of them could be padded.

use std::time::{Duration, UNIX_EPOCH};

use cluster_store::metrics_tab::MetricsTab;
use cluster_test_support::Redis;

use crate::rig::connect;

#[test]
fn runs_are_written_under_the_keys_of_sidekiq_7_and_8() {
    let redis = Redis::start();
    let (mut tab, mut more) = (MetricsTab::default(), MetricsTab::default());
    tab.record("A::B", Some(Duration::from_micros(19_600)));
    more.record("A::B", Some(Duration::from_millis(20)));
    more.record("A::B", Some(Duration::from_secs(400)));
    more.record("A::B", None);
    tab.append(&mut more);
    // 2027-03-04 05:06:07
    tab.flush(&mut connect(&redis), UNIX_EPOCH + Duration::from_secs(1_804_136_767)).unwrap();

    for key in ["j|20270304|5:6", "j|270304|5:06", "j|270304|5:0"] {
        assert_eq!(redis.cli(&["HMGET", key, "A::B|p", "A::B|f", "A::B|ms"]), "4\n1\n400040");
        assert!(redis.count(&["TTL", key]) > 7 * 3600);
    }
    for key in ["A::B-04-05:6", "h|A::B-4-5:6"] {
        let bar = |place| redis.count(&["BITFIELD", key, "GET", "u16", place]);
        assert_eq!(["#0", "#1", "#2", "#25"].map(bar), [1, 1, 0, 1]);
        assert!(redis.count(&["TTL", key]) > 7 * 3600);
    }
    assert_eq!(redis.count(&["DBSIZE"]), 5);
}
