//! `amqp-probe`: logs in to a broker, opens and closes, and says what happened at each step.

use std::process::ExitCode;

use args::Args;
use report::Report;

mod amqp091;
mod amqp10;
mod args;
mod failure;
mod report;
mod session;
mod setup;
mod tls;

fn main() -> ExitCode {
    let args = match Args::from_command_line() {
        Ok(args) => args,
        Err(code) => return code,
    };
    if args.verbose {
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_writer(std::io::stderr)
            .init();
    }
    let report = Report::new(args.json);
    let result = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(failure::Failure::usage)
        .and_then(|runtime| {
            let result = runtime.block_on(session::run(&args, &report));
            // A name look-up or a file that has timed out may still be blocking its thread.
            runtime.shutdown_background();
            result
        });
    report.finish(result)
}
