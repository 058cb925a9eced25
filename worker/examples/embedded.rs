//! A worker inside a small web server, which owns the process and decides when it ends.
//!
//! ```sh
//! cargo run -p cluster-worker --example embedded 127.0.0.1:3000
//! curl -X POST localhost:3000/signup/ann    # enqueues a job
//! curl localhost:3000/welcomed              # shows what the jobs have done
//! curl -X POST localhost:3000/shutdown
//! ```

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use cluster_worker::{Context, Job, Outcome, Worker};

type Welcomed = Arc<Mutex<Vec<String>>>;

struct Welcome(Welcomed);

impl Job for Welcome {
    const CLASS: &str = "Welcome";
    type Args = (String,);

    fn perform(&self, (name,): Self::Args, _: &Context) -> Outcome {
        self.0.lock().unwrap().push(name);
        Ok(())
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let server = TcpListener::bind(std::env::args().nth(1).as_deref().unwrap_or("127.0.0.1:3000"))?;
    let welcomed = Welcomed::default();
    let worker = Worker::builder().job(Welcome(welcomed.clone())).start()?;
    println!("listening on {}", server.local_addr()?);

    for mut connection in server.incoming().flatten() {
        let request = request_line(&connection);
        let route: Vec<&str> = request.split([' ', '/']).filter(|part| !part.is_empty()).collect();
        let (status, body) = match route[..] {
            ["POST", "signup", name, ..] => {
                match worker.client().enqueue::<Welcome>((name.into(),)) {
                    Ok(jid) => ("202 Accepted", jid.unwrap_or_default()),
                    Err(error) => ("503 Service Unavailable", error.to_string()),
                }
            }
            ["GET", "welcomed", ..] => ("200 OK", welcomed.lock().unwrap().join("\n")),
            ["POST", "shutdown", ..] => ("200 OK", "bye".to_owned()),
            _ => ("404 Not Found", "no such page".to_owned()),
        };
        let _ = write!(connection, "HTTP/1.0 {status}\r\nContent-Type: text/plain\r\n\r\n{body}\n");
        if request.starts_with("POST /shutdown") {
            break;
        }
    }
    worker.stop();
    Ok(())
}

fn request_line(connection: &TcpStream) -> String {
    let lines = BufReader::new(connection).lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    head.into_iter().next().unwrap_or_default()
}
