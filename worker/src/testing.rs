//! Testing jobs without Redis and without threads.
//!
//! ```
//! use cluster_worker::testing::Harness;
//! use cluster_worker::{Context, Job, Outcome, Worker};
//!
//! struct Countdown;
//!
//! impl Job for Countdown {
//!     const CLASS: &str = "Countdown";
//!     type Args = (u32,);
//!
//!     fn perform(&self, (from,): Self::Args, job: &Context) -> Outcome {
//!         if from > 0 {
//!             job.client().enqueue::<Self>((from - 1,))?;
//!         }
//!         Ok(())
//!     }
//! }
//!
//! let harness = Harness::new(Worker::builder().job(Countdown));
//! harness.perform::<Countdown>((3,))?;
//! assert_eq!(harness.jobs()[0].args::<(u32,)>()?, (2,));
//! assert_eq!(harness.drain()?, 3);
//! # Ok::<(), cluster_worker::Failure>(())
//! ```

use std::sync::Arc;

use parking_lot::Mutex;

use crate::app::App;
use crate::context::CapsuleShared;
use crate::{Builder, Client, Context, Failure, Job, Outcome, Payload, Redis};

/// Keeps enqueued jobs in memory, and runs them on the calling thread through their middleware.
pub struct Harness {
    app: App,
    client: Client,
    outbox: Arc<Mutex<Vec<Payload>>>,
}

impl Harness {
    /// Uses the jobs and middleware of `worker`.
    pub fn new(worker: Builder) -> Self {
        let outbox = Arc::default();
        let mut client = Client::on(Redis::ABSENT);
        (client.outbox, client.middleware) = (Some(Arc::clone(&outbox)), worker.client_middleware);
        Self { app: worker.app, client, outbox }
    }

    /// Gives jobs a real Redis for their own commands. What they enqueue still stays in memory.
    #[must_use]
    pub fn redis(mut self, redis: &Redis) -> Self {
        self.client.redis = redis.clone();
        self
    }

    /// A client for the code under test.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The jobs that have not run yet, oldest first. A scheduled one has its time in `at`.
    pub fn jobs(&self) -> Vec<Payload> {
        self.outbox.lock().clone()
    }

    /// Runs one job now.
    pub fn perform<J: Job>(&self, args: J::Args) -> Outcome {
        let mut client = self.client.clone();
        let outbox = Arc::clone(client.outbox.insert(Arc::default()));
        client.enqueue::<J>(args)?;
        let job = outbox.lock().pop();
        job.map_or(Ok(()), |job| self.run(job))
    }

    /// Runs all jobs, scheduled ones and those that they enqueue too, until none is left or one
    /// fails. Returns how many have run.
    pub fn drain(&self) -> Result<usize, Failure> {
        let next = || {
            Some(self.outbox.lock()).filter(|jobs| !jobs.is_empty()).map(|mut jobs| jobs.remove(0))
        };
        std::iter::from_fn(next).try_fold(0, |count, job| self.run(job).map(|()| count + 1))
    }

    fn run(&self, job: Payload) -> Outcome {
        let queue = job.queue().into();
        self.app.run(&Context::new(job, queue, CapsuleShared::new("default", self.client.clone())))
    }
}
