fn main() -> std::process::ExitCode {
    cloud_ingest::cli::main()
}
