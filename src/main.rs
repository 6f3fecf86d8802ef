fn main() -> std::process::ExitCode {
    ippmspec::main()
}
