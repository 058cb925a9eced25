fn main() -> std::process::ExitCode {
    cluster_admin::main()
}
