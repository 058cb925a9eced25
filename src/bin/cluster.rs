fn main() -> std::process::ExitCode {
    cluster_supervisor::main()
}
