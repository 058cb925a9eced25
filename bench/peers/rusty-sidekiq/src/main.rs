//! No-op jobs on the rusty-sidekiq crate: 25 workers, each with a connection to itself.

use sidekiq::{Processor, ProcessorConfig, RedisConnectionManager, Worker};

#[derive(Clone)]
struct Noop;

#[async_trait::async_trait]
impl Worker<u64> for Noop {
    async fn perform(&self, _: u64) -> sidekiq::Result<()> {
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let manager = RedisConnectionManager::new(std::env::var("REDIS_URL")?)?;
    let pool = bb8::Pool::builder().max_size(30).build(manager).await?;
    let config = ProcessorConfig::default().num_workers(25);
    let mut processor = Processor::new(pool, vec!["default".to_owned()]).with_config(config);
    processor.register(Noop);
    processor.run().await;
    Ok(())
}
