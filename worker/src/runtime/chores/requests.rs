//! Answers what `clusterctl` and the API ask from any host.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use cluster_store::requests::{self, Answer, AnsweredJob, PREVIEW_CHARS, Question};
use cluster_store::{Connection, Result, keys};

use crate::runtime::key_tracker::{Armed, Key, KeyWatcher};
use crate::runtime::running_capsule::Busy;
use crate::runtime::{Process, RedisSession, whereabouts};
use crate::time_limit::Ending;

pub(super) struct Requests {
    list: Arc<Key>,
    may_wait: bool,
}

impl Requests {
    pub(super) fn new(session: &RedisSession, watcher: &KeyWatcher) -> Self {
        Self { list: watcher.key(keys::requests(session.lease.owner.name())), may_wait: false }
    }

    pub(super) fn run(
        &mut self,
        session: &RedisSession,
        watcher: &KeyWatcher,
        redis: &mut Connection,
    ) -> Result<()> {
        self.may_wait |=
            matches!(watcher.arm([&self.list]), Armed::Never | Armed::Now { any_exists: true });
        while self.may_wait {
            match requests::next_request(redis, session.lease.owner.name())? {
                Some(request) if request.question == Question::Record => {
                    session.process.asked_to_record.store(true, SeqCst);
                }
                Some(request) => {
                    requests::answer(redis, &request, &obey(session, &request.question))?
                }
                None => self.may_wait = false,
            }
        }
        Ok(())
    }
}

fn obey(session: &RedisSession, question: &Question) -> Answer {
    let process = &session.process;
    let running =
        Vec::from_iter(session.capsules().iter().flat_map(|capsule| capsule.snapshot().0));
    match question {
        Question::Jobs | Question::Trace | Question::Record => {}
        Question::Restart => process.wants_restart.store(true, SeqCst),
        Question::Cancel { jid } => {
            running
                .iter()
                .filter(|busy| busy.job.payload().jid() == *jid)
                .for_each(|busy| cancel(process, busy));
        }
    }
    process.changed.notify();
    let describe = |busy: &Busy| {
        let payload = &busy.job.payload().0;
        AnsweredJob {
            jid: payload.jid().into(),
            class: payload.worker_class().into(),
            queue: busy.job.queue().to_owned(),
            preview: payload.raw("args").unwrap_or_default().chars().take(PREVIEW_CHARS).collect(),
            age: cluster_store::now() - busy.started_at,
            claim: Some(busy.claim.as_str().to_owned()),
            backtrace: if *question == Question::Trace {
                whereabouts::of(busy)
            } else {
                Vec::new()
            },
        }
    };
    Answer {
        identity: process.info.identity.clone(),
        worker_id: process.worker_id,
        quiet: process.quiet.load(SeqCst),
        jobs: running.iter().map(describe).collect(),
    }
}

fn cancel(process: &Process, busy: &Busy) {
    let is_news = busy.job.end(Ending::Cancelled(Instant::now()));
    if let Some(metrics) = process.metrics.as_ref().filter(|_| is_news) {
        metrics
            .lock()
            .of_class(busy.job.queue(), &busy.job.payload().0.worker_class())
            .cancelled += 1;
    }
}
