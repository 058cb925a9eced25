fn main() -> std::process::ExitCode {
    cluster_metrics_exporter::main()
}
