import epijax as ej

ej.configure()
