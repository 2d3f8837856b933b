from ecg_edge.commands.root import main

if __name__ == "__main__":
    main()
