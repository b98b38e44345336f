import re

import pandas as pd
import pytest

NAMED = "dog,age,mass\nRex,1.5,21\nAda,2.5,39\nBo,3.5,62\nKit,4.5,80\n"
NUMBERED = "run,age,mass\n1,1.5,21\n2,2.5,39\n3,3.5,62\n4,4.5,80\n"
NAME_LAST = "age,mass,dog\n1.5,21,Rex\n2.5,39,Ada\n3.5,62,Bo\n4.5,80,Kit\n"
GROUPED = "site,age,mass\nnorth,1.5,21\nnorth,2.5,39\nsouth,3.5,62\nsouth,4.5,80\n"


def skipped(table):
    return [
        int(line) for line in re.findall(r"skipped line (\d+), below the data, as", "\n".join(table.notes))
    ]


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (NAMED + "Mean,3.0,50.5\nSD,1.29,25.9\n", [6, 7]),
        (NAMED + "\nMin,1.5,21\nMax,4.5,80\nn,4,4\nSource: our lab\n", [7, 8, 9]),
        (NAMED + "Max,4.5,80\n", [6]),
        (NAMED + "Total (all 4 dogs),12,202\n", [6]),
        (NAMED + "Total,3.0,202\n", [6]),
        (NAMED + "Skewness,0,0.01\nMedian,3,50.5\nStd. error,0.65,12.9\nCV %,43,51\n", [6, 7, 8, 9]),
        (NAMED + ",,\nStatistics,,\n,age,mass\nAverage,3,50.5\n,,\nstdev_p,1.12,22.4\n", [7, 8, 9, 11]),
        (NAMED + "Mean ± SD,3.0 (1.3),50.5 (25.9)\n", [6]),
        (NAMED + "\nWeighted mean,3.3,55\n", [7]),
        (NAMED + ",12,202\n", [6]),
        (NAMED + ",3,50.5,<- mean\n", [6]),
        (NUMBERED + "Mean,3,50.5\nSD,1.3,26\nMin,1.5,21\nMax,4.5,80\nSum,12,202\n", [6, 7, 8, 9, 10]),
        (NUMBERED + ",Grand total:,202\n", [6]),
        (NAME_LAST + "3,50.5,mean of all\n", [6]),
        (GROUPED + "Mean north,2,30\nMean south,4,71\n", [6, 7]),
        ((NAMED + "Mittelwert,3.0,50.5\n").replace(",", ";").replace(".", ","), [6]),
        ((NAMED + "Grand total,12,202\nStd dev,1.29,25.9\nMax,80\n").replace(",", " "), [6, 7, 8]),
    ],
)
def test_summary_rows_are_skipped_by_line(read, text, lines):
    table = read(text)
    assert (table.cells["mass"].tolist(), len(table.names)) == (["21", "39", "62", "80"], 3)
    assert skipped(table) == lines


@pytest.mark.parametrize(
    "row",
    ["Max,2,30", "Max,6,95", "Max,4.5,70", "Total,2,30", "Total,6,95", "Mean,2,30", "SD,2,30", "\nMin,2,30"],
)
def test_a_specimen_with_such_a_name_is_kept(read, row):
    table = read(f"{NAMED}{row}\n")
    assert table.cells.iloc[-1].tolist() == row.strip().split(",")
    assert f"kept line {table.cells.index[-1]} as data" in table.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "dog,age\nRex,1\nAda,5\nBo,3\nKit,2\nMax,5\n",
        "level,x,y\nmin,1,1\nmax,2,2\nmin,1,1\nmax,2,2\n",
        "x,y,remark\n1,2,\n2,5,\n4,7,\n3,4,average weather\n",
        "id,u,v,w\na,-7,-6,-7\nb,6,-7,-7\nc,2,-9,5\nTotal,-7,26,-9\n",
        "x,y\n1,2\n2,4\n3,6\n6,12\n",
        "x,z\n-1,-1\n1,-1\n-1,1\n1,1\n\n0,0\n",
        NAMED + "\nJo,2,33\nMean Sam,3,41\n",
    ],
)
def test_data_that_resembles_a_summary_is_kept(read, text):
    assert len(read(text).cells) == len([line for line in text.splitlines() if line]) - 1


def test_a_specimen_is_told_from_the_summary_of_the_same_name(read):
    table = read(NAMED + "Max,3,48\nMean,3,50\nMax,4.5,80\n")
    assert (table.cells["dog"].iloc[-1], skipped(table)) == ("Max", [7, 8])
    assert skipped(read(NAMED + "Max,3,48\nMax,4.5,80\n")) == [7]


def test_data_after_a_summary_is_kept(read):
    table = read(NAMED + "Total,12,202\nJo,2,33\n")
    assert (list(table.cells.index), skipped(table)) == ([2, 3, 4, 5, 7], [6])


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_what_pandas_describes_is_skipped(read, write):
    frame = pd.DataFrame({"x": [0.3, 1.7, 2.2, 9.1, 4.4], "y": [5.5, 1.25, 8, 2, 3]}, list("abcde"))
    assert len(read(write(pd.concat([frame, frame.describe()]))).cells) == 5
