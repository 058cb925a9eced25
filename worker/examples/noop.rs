//! The smallest worker, and the one that the throughput benchmark measures.

use cluster_worker::Options;

fn main() -> std::process::ExitCode {
    cluster_worker::main(|worker| Ok(worker.handler("Noop", Options::new(), |_| Ok(()))))
}
