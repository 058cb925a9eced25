fn main() -> std::process::ExitCode {
    cluster_worker::builtin_main()
}
