fn main() -> std::process::ExitCode {
    cluster_ctl::main()
}
