from bayes_pjsb.cli.main import main

if __name__ == "__main__":
    main()
